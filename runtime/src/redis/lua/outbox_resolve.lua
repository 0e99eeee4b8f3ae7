-- The operator retries or drops the writes that are set aside for a key. Answers whether there were any.
local of, key, action = open_table(argument(), argument()), argument(), argument()

local record = read_record(of, key)
if not record or record.lane ~= 'aside' then return reply_with_outdated(of, 0) end
write_even_if_full()
record.failures = nil
if action == 'retry' then
  place_record(of, key, record, 'retry', now_ms())
  return reply_with_outdated(of, 1)
end

if record.earlier and record.earlier[1][1] == 'deleted' then
  -- The deletion is what the origin refuses. The writes that have waited behind it go ahead.
  table.remove(record.earlier, 1)
  record.earlier = record.earlier[1] and record.earlier
  place_record(of, key, record, 'retry', now_ms())
else
  drop_record(of, key, record)
  outdate(of, key)
end
-- Every node then compares its copies at once, so that none restores what was dropped.
log('restore', of.name)
return reply_with_outdated(of, 1)
