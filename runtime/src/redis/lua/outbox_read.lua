-- Answers with the payload of a key's unflushed write, and why it has not been flushed.
local of, key = open_table(argument(), argument()), argument()

local record = read_record(of, key)
local payload = record and record.lane ~= 'settled' and redis.call('HGET', outbox_key(of), 'payload:' .. key)
return reply(payload and { payload, record.note or '' } or false)
