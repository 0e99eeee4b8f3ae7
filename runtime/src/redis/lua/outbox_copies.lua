-- What both kinds of origin need to know of a node's copy of a write.

---@class Copy
---@field key string
---@field version integer
---@field id string
---@field columns string
---@field seen_at integer the shard's serial when Redis was last known to have it
---@field was_flushed boolean
---@field was_restored boolean

--- What differs between an origin that refuses an older write and one that does not.
---@class Ordering
---@field judge fun(of: Table, record: Record?, copy: Copy): string what is to become of a copy; it changes nothing
---@field restore fun(record: Record, copy: Copy) marks a record that a copy is about to be added to
---@field settle fun(record: Record, digest: string) for a record that is flushed
---@field land_late fun(of: Table, key: string, record: Record?, version: integer) a flush that lost its hold may have landed

--- Whether a record has the copy's write, or a later one that replaces it.
---@param record Record?
---@param copy Copy
---@return boolean
local function covers(record, copy)
  if not record then return false end
  if record.version >= copy.version and (record.id == copy.id or replaces(record.columns, copy.columns)) then return true end
  for _, write in ipairs(record.earlier or {}) do
    if tonumber(write[3]) >= copy.version and replaces(write[1], copy.columns) then return true end
  end
  return false
end

--- Since when Redis has lost none of the records, and whether it has their hash.
---@param of Table
---@return integer[]
local function epoch_of(of)
  local opened = tonumber(redis.call('HGET', state, 'opened:' .. of.cache)) or 0
  return { math.max(floor, opened), redis.call('EXISTS', outbox_key(of)) }
end

--- Whether Redis has lost nothing since it had the copy's write. If it no longer has it, it is then done with it.
---@param of Table
---@param copy Copy
---@return boolean
local function is_unbroken(of, copy)
  local since, has_records = unpack(epoch_of(of))
  return copy.seen_at >= since and has_records == 1
end

--- For a copy whose key has no record: whether Redis has dropped that, and not lost it. After a loss
--- the horizon does not tell, as the writes that followed have raised it.
---@param of Table
---@param copy Copy
---@return boolean
local function has_dropped(of, copy)
  return is_unbroken(of, copy) and copy.version <= (tonumber(call('HGET', outbox_key(of), 'horizon')) or 0)
end
