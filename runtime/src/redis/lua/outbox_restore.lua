-- A node offers its copies of writes that it acknowledged. Answers with what became of each, the serial at which
-- Redis had those that it has, and the epoch. Not the time: only a serial is seen to be undone by a failover.
local of, ordering = open_table(argument(), argument()), argument() == 'versioned' and versioned or unordered
check_after = tonumber(argument())

--- Redis may have lost a newer write too, whose node has seen it flushed and offers it only when told.
---@param key string
local function announce_restore(key)
  outdate(of, key)
  log('restore', of.name)
end

--- An offer with no payload only asks.
---@return "kept"|"suspect"|"flushed"|"done"|"lost"|"restored"
local function offer_next()
  local key = argument()
  local copy = { key = key, version = tonumber(argument()), id = argument(), columns = argument(),
    seen_at = tonumber(argument()), was_flushed = argument() == '1', was_restored = argument() == '1' }
  local payload, record = argument(), read_record(of, key)
  local verdict = ordering.judge(of, record, copy)

  if verdict == 'reflush' then
    write_even_if_full()
    record.is_suspect, record.holder, record.held_until = true, nil, nil
    place_record(of, key, record, 'due', now_ms())
    announce_restore(key)
    return 'kept'
  end
  if verdict ~= 'lost' and verdict ~= 'placeholder' then return verdict end
  if payload == '' then return 'lost' end
  -- It is acknowledged, and no flush can take it from anywhere else.
  write_even_if_full()

  if verdict == 'placeholder' then
    if record then outdate(of, key) end
    add_write(of, key, nil, copy.version, copy.id, copy.columns, payload, 'settled', now_ms() + check_after)
    return 'flushed'
  end
  record = record or blank_record()
  ordering.restore(record, copy)
  add_write(of, key, record, copy.version, copy.id, copy.columns, payload, 'due', now_ms())
  announce_restore(key)
  return 'restored'
end

local answers = {}
for index = 1, tonumber(argument()) do answers[index] = offer_next() end
return reply_with_outdated(of, { answers, head, epoch_of(of) })
