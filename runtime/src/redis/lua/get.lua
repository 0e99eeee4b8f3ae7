-- Reads one entry.
local of, key = open_table(argument(), argument()), argument()
return reply(read_entry(of, key))
