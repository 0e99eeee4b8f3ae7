-- Gives one node at a time the turn to follow a table's origin, and keeps its cursor.
local field, node, lifetime, new_cursor = 'feed:' .. argument(), argument(), tonumber(argument()), argument()

local holder, ends, cursor = (redis.call('HGET', state, field) or ''):match('^(%d+) (%d+) (.*)$')
local now = now_ms()
if holder and holder ~= node and tonumber(ends) > now then return reply(false) end
-- Since this node last saved a cursor, the shard has been reset or another node has had the turn.
if new_cursor and holder ~= node then return reply(false) end

cursor = new_cursor or cursor or ''
write_even_if_full()
redis.call('HSET', state, field, node .. ' ' .. digits(now + lifetime) .. ' ' .. cursor)
return reply(cursor)
