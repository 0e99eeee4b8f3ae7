-- Removes a transaction, and answers with its deadline and its operations in order.
local key = named('transaction', argument())

local found, operations = call('HMGET', key, 'deadline', 'count'), {}
if not found[1] then return reply(false) end
for index = 1, tonumber(found[2]) do operations[index] = redis.call('HGET', key, 'operation:' .. index) end
redis.call('UNLINK', key)
return reply({ found[1], operations })
