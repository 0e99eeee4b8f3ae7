-- A node offers its copy of a write that it acknowledged. The newest version wins.
local of, key = open_table(argument(), argument()), argument()
local version, id, payload, was_flushed = tonumber(argument()), argument(), argument(), argument() == '1'
local check_after = tonumber(argument())

local record = read_record(of, key)
if record and record.version >= version then
  -- A version is raised in place when a stalled flush returns. It is the same write.
  return reply(record.id ~= id and 'superseded' or record.lane == 'settled' and 'flushed' or 'kept')
end
if not record and version <= (tonumber(call('HGET', ledger_key(of), 'horizon')) or 0) then return reply('superseded') end

write_even_if_full()
if was_flushed and not record then
  -- The origin has it. The record only keeps out another node's older copy.
  add_record(of, key, record, version, id, payload, 'settled', now_ms() + check_after)
  return reply('flushed')
end
add_record(of, key, record, version, id, payload, 'due', now_ms())
outdate(of, key)
-- Redis may have lost a newer write too, whose node has seen it flushed and offers it only when told.
log('restore', 'subject', of.name)
return reply('restored')
