-- Moves the deadline of an entry that is still being read.
local of, key = open_table(argument(), argument()), argument()
local id, deadline, keep = argument(), argument(), argument()

local meta = judge(of, call('HGET', of.meta, key))
if not meta or meta.id ~= id or tonumber(meta.deadline) >= tonumber(deadline) then return reply(0) end
local value = meta.kind == 'absent' and '' or read_value(of, key)
if not value or not has_room() then return reply(0) end
meta.deadline = deadline
store_entry(of, key, format_meta(meta), meta.kind == 'value' and value, keep)
return reply(1)
