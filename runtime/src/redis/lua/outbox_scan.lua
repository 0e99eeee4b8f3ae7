-- One step through the keys of a lane that match a pattern.
local of, lane, cursor = open_table(argument(), argument()), argument(), argument()
if cursor == '0' then repair_lanes(of) end

local step, keys = call('ZSCAN', outbox_key(of, lane), cursor, 'MATCH', argument(), 'COUNT', 1000), {}
for index = 1, #step[2], 2 do keys[#keys + 1] = step[2][index] end
return reply({ step[1], keys })
