-- A node offers its copies of writes that it acknowledged. The newest version wins.
local of = open_table(argument(), argument())
local check_after, count = tonumber(argument()), tonumber(argument())

--- Whether a record only stands for the flushed copy that another node has offered.
---@param record Record
---@return boolean
local function is_placeholder(record) return record.lane == 'settled' and record.flushed == '0' and not record.is_suspect end

--- Whether a record cannot have been flushed since a write was made. A dump brings such records back.
---@param record Record
---@param version integer the write's, which is its time in microseconds
---@return boolean
local function has_rested_since(record, version)
  return record.lane == 'settled' and not record.is_suspect and not record.holder
    and (record.check_at - check_after) * 1000 < version
end

--- Redis may have lost a newer write too, whose node has seen it flushed and offers it only when told.
---@param key string
local function announce_restore(key)
  outdate(of, key)
  log('restore', of.name)
end

--- An offer with no payload only asks.
---@return "kept"|"suspect"|"flushed"|"superseded"|"lost"|"restored"
local function offer_next()
  local key, version, id = argument(), tonumber(argument()), argument()
  local was_flushed, was_restored, payload = argument() == '1', argument() == '1', argument()

  local record = read_record(of, key)
  if record and record.version >= version then
    -- A version is raised in place when a stalled flush returns. It is the same write.
    if record.id == id then return record.lane ~= 'settled' and 'kept' or record.is_suspect and 'suspect' or 'flushed' end
    if was_flushed then return 'flushed' end
    if was_restored and is_placeholder(record) then
      -- Since an earlier loss, this write may have replaced the later one at the origin.
      write_even_if_full()
      record.is_suspect, record.holder, record.held_until = true, nil, nil
      place_record(of, key, record, 'due', now_ms())
      announce_restore(key)
    end
    -- Until a later write is flushed, Redis may lose it, and perhaps no node has a copy.
    local flushed = record.lane == 'settled' and record.version or tonumber(record.flushed)
    -- Once it is, the copy counts as flushed: it may be the newest that any node has.
    return flushed < version and 'kept' or 'flushed'
  end
  if not record and version <= (tonumber(call('HGET', outbox_key(of), 'horizon')) or 0) then
    -- It may be the key's newest write, whose copy is needed if the horizon is lost too.
    return was_flushed and 'flushed' or 'superseded'
  end
  if payload == '' then return 'lost' end

  write_even_if_full()
  if was_flushed and (not record or is_placeholder(record) or has_rested_since(record, version)) then
    if record then outdate(of, key) end
    -- The origin has it or a later one. The record only keeps out another node's older copy.
    add_record(of, key, nil, version, id, payload, 'settled', now_ms() + check_after, '-')
    return 'flushed'
  end
  -- A flush of an older write may be under way, and its hold was lost too.
  record = record or blank_record()
  record.is_suspect = true
  add_record(of, key, record, version, id, payload, 'due', now_ms(), '-')
  announce_restore(key)
  return 'restored'
end

local answers = {}
for index = 1, count do answers[index] = offer_next() end
return reply_with_outdated(of, answers)
