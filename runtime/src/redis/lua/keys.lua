-- One step through a table's entries. Answers with the next cursor, and each key with its meta.
local of, cursor, count = open_table(argument(), argument()), argument(), argument()

local step, entries = call('HSCAN', of.meta, cursor, 'COUNT', count), {}
for index = 1, #step[2], 2 do
  local key, meta = step[2][index], judge(of, step[2][index + 1])
  if meta and meta.kind == 'value' and is_whole(of, key, meta) then
    entries[#entries + 1] = key
    entries[#entries + 1] = format_meta(meta)
  end
end
return reply({ step[1], entries })
