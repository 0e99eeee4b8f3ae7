-- Notes that a write to the origin is about to begin. Any change to the key deletes the note.
local of, key = open_table(argument(), argument()), argument()
local intent, lifetime = argument(), tonumber(argument())

if has_room() then write_shared(lifetime, 'HSET', intents_key(of, key), intent, head_digits) end
return reply(false)
