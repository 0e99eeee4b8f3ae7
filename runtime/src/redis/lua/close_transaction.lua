-- Answers with a transaction's deadline and its operations in order, and expires it. It is kept, so
-- that a commit which is cut short can be repeated, and then invalidates.
local key = named('transaction', argument())

local found, operations = call('HMGET', key, 'deadline', 'count'), {}
if not found[1] then return reply(false) end
for index = 1, tonumber(found[2]) do operations[index] = redis.call('HGET', key, 'operation:' .. index) end
write_even_if_full()
redis.call('HSET', key, 'deadline', 0)
return reply({ found[1], operations })
