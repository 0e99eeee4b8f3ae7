-- One step through the keys of a lane that match a pattern. Also answers with the lane's size.
local lane = ledger_key(open_table(argument(), argument()), argument())

local step, keys = call('ZSCAN', lane, argument(), 'MATCH', argument(), 'COUNT', 1000), {}
for index = 1, #step[2], 2 do keys[#keys + 1] = step[2][index] end
return reply({ step[1], keys, redis.call('ZCARD', lane) })
