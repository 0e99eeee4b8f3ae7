-- Gives one node at a time the turn at a table's chore, and keeps a note of how far that has got.
-- Answers whether the caller has the turn, and with the note.
local field, node, lifetime, new_note = argument(), argument(), tonumber(argument()), argument()

local holder, ends, note = (redis.call('HGET', state, field) or ''):match('^(%d+) (%d+) (.*)$')
local now = now_ms()
local is_taken = holder and holder ~= node and tonumber(ends) > now
-- A new note is void if the shard has been reset, or another node has had the turn, since the last.
if is_taken or (new_note and holder ~= node) then return reply({ 0, note or '' }) end

note = new_note or note or ''
write_even_if_full()
redis.call('HSET', state, field, node .. ' ' .. digits(now + lifetime) .. ' ' .. note)
return reply({ 1, note })
