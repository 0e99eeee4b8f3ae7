-- Answers with a key's unflushed writes: the last one's payload and version, the earlier ones, and why
-- they have not been flushed. Then with the epoch.
local of, key = open_table(argument(), argument()), argument()

local record = read_record(of, key)
local payload = record and record.lane ~= 'settled' and redis.call('HGET', outbox_key(of), 'payload:' .. key)
return reply(payload and { { payload, record.version, earlier_writes(record), record.note or '' }, epoch_of(of) } or false)
