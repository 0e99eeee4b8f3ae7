-- One step through the keys that match a pattern, in some lanes. A record that moves between those meanwhile is
-- still found: short lanes are read at one moment, and for long ones the records themselves are scanned.
local STEP = 1000
local of, cursor, pattern, lanes = open_table(argument(), argument()), argument(), argument(), words(argument())
if cursor == '0' then repair_lanes(of) end

local keys, is_wanted, size = {}, {}, 0
for _, lane in ipairs(lanes) do is_wanted[lane], size = true, size + call('ZCARD', outbox_key(of, lane)) end

if cursor == '0' and size <= STEP then
  for _, lane in ipairs(lanes) do
    repeat
      local step = redis.call('ZSCAN', outbox_key(of, lane), cursor, 'MATCH', pattern, 'COUNT', STEP)
      for index = 1, #step[2], 2 do keys[#keys + 1] = step[2][index] end
      cursor = step[1]
    until cursor == '0'
  end
  return reply({ cursor, keys })
end

local step = call('HSCAN', outbox_key(of), cursor, 'MATCH', 'record:' .. pattern, 'COUNT', STEP)
for index = 1, #step[2], 2 do
  if is_wanted[step[2][index + 1]:match('^%d+ %x+ (%l+)') or ''] then keys[#keys + 1] = step[2][index]:sub(#'record:' + 1) end
end
return reply({ step[1], keys })
