-- The operator retries or drops a write that was set aside. Answers whether there was one.
local of, key, action = open_table(argument(), argument()), argument(), argument()

local record = read_record(of, key)
if not record or record.lane ~= 'aside' then return reply_with_outdated(of, 0) end
write_even_if_full()
record.failures = nil
if action == 'retry' then
  place_record(of, key, record, 'retry', now_ms())
else
  drop_record(of, key, record)
  outdate(of, key)
end
return reply_with_outdated(of, 1)
