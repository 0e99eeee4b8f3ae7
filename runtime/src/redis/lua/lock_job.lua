-- Gives one node at a time the turn at a table's chore, and keeps a note of how far that has got.
-- Answers whether the caller has the turn, with the note, and with what its holder has last reported.
local field, node, lifetime, new_report = argument(), argument(), tonumber(argument()), argument()
local new_note, report = argument(), redis.call('HGET', state, 'report:' .. field) or ''

local holder, ends, note = (redis.call('HGET', state, field) or ''):match('^(%d+) (%d+) (.*)$')
local now = now_ms()
local is_taken = holder and holder ~= node and tonumber(ends) > now
-- A new note is void if the shard has been reset, or another node has had the turn, since the last.
if is_taken or (new_note and holder ~= node) then return reply({ 0, note or '', report }) end

note = new_note or note or ''
write_even_if_full()
redis.call('HSET', state, field, node .. ' ' .. digits(now + lifetime) .. ' ' .. note)
if new_report ~= '' then redis.call('HSET', state, 'report:' .. field, new_report) end
return reply({ 1, note, report })
