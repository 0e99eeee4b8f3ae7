-- The writes that a write-behind cache owes its origin. They are kept by cache and not by layout,
-- have no expiry, and outlive any reset of the shard.
--
-- A record is two fields of one hash, and a place in the sorted set of its lane:
--   due      waits to be flushed in a batch
--   retry    failed in a batch, and is flushed by itself
--   aside    the origin keeps refusing it
--   settled  is flushed, and waits to be checked against the origin

---@class Record
---@field version integer the serial of its write
---@field flushed string? the newest version that the origin has confirmed
---@field lane string
---@field id string of the entry that it wrote
---@field holder string the flush under way, or "-"
---@field held_until integer
---@field check_at integer? when a settled one is due
---@field failures integer
---@field is_suspect boolean whether an older write may yet land at the origin
---@field columns string? tells which columns its payload sets, where the origin keeps the others
---@field earlier string[][]? the columns and payloads of the unflushed writes that this one does not wholly replace
---@field note string the last error or, once settled, the digest of what the origin stored if that is known

--- What a record has where its JSON says nothing. Each field that is left out makes a write cheaper.
local DEFAULTS = { __index = { holder = '-', held_until = 0, failures = 0, is_suspect = false, note = '' } }

---@param of Table
---@param lane string?
---@return string
local function ledger_key(of, lane) return named(lane or 'writes', of.cache) end

---@param of Table
---@param key string
---@return Record?
local function read_record(of, key)
  local text = call('HGET', ledger_key(of), 'record:' .. key)
  if not text then return nil end
  local is_json, record = pcall(cjson.decode, text)
  if not is_json then return nil end
  record.version = tonumber(record.version)
  return setmetatable(record, DEFAULTS)
end

---@return Record
local function blank_record() return setmetatable({}, DEFAULTS) end

--- The cached entry, if it is the one that the record's write made.
---@param of Table
---@param key string
---@param record Record
---@return Meta?
local function own_entry(of, key, record)
  local meta = judge(of, call('HGET', of.meta, key))
  return meta and meta.id == record.id and meta or nil
end

--- A record that a flush holds is not due before that hold ends, so two never overlap on purpose.
---@param record Record
---@param due integer
---@return string
local function score_of(record, due) return digits(math.max(due, record.holder ~= '-' and record.held_until or 0)) end

---@param of Table
---@param key string
---@param record Record
---@param lane string
---@param due integer
---@param payload string? of a new write, which keeps the place in the lane of one that it replaces
local function place_record(of, key, record, lane, due, payload)
  if record.lane and record.lane ~= lane then call('ZREM', ledger_key(of, record.lane), key) end
  if not payload or record.lane ~= lane then call('ZADD', ledger_key(of, lane), score_of(record, due), key) end
  local version = record.version
  record.lane, record.version, record.check_at = lane, digits(version), lane == 'settled' and due or nil
  if payload then
    call('HSET', ledger_key(of), 'record:' .. key, cjson.encode(record), 'payload:' .. key, payload)
  else
    call('HSET', ledger_key(of), 'record:' .. key, cjson.encode(record))
  end
  record.version = version
end

---@param of Table
---@param key string
---@param record Record? the key's present one
---@param version integer
---@param id string
---@param payload string
---@param lane string
---@param due integer
---@param columns string?
local function add_record(of, key, record, version, id, payload, lane, due, columns)
  record = record or blank_record()
  local earlier = {}
  if columns and payload:find('^put') and (record.lane == 'due' or record.lane == 'retry') then
    for _, write in ipairs(record.earlier or {}) do
      if write[1] ~= columns then earlier[#earlier + 1] = write end
    end
    if record.columns ~= columns then
      earlier[#earlier + 1] = { record.columns or '', redis.call('HGET', ledger_key(of), 'payload:' .. key) }
    end
  end
  record.columns, record.earlier = columns, earlier[1] and earlier or nil
  record.version, record.id, record.failures, record.note = version, id, nil, nil
  place_record(of, key, record, lane, due, payload)
end

--- The horizon tells a node that still has the write that it is not lost.
---@param of Table
---@param key string
---@param record Record
local function drop_record(of, key, record)
  local horizon = tonumber(redis.call('HGET', ledger_key(of), 'horizon')) or 0
  redis.call('HDEL', ledger_key(of), 'record:' .. key, 'payload:' .. key)
  redis.call('HSET', ledger_key(of), 'horizon', math.max(horizon, record.version))
  call('ZREM', ledger_key(of, record.lane), key)
end

---@param of Table
---@return integer
local function count_unflushed(of)
  return call('ZCARD', ledger_key(of, 'due')) + call('ZCARD', ledger_key(of, 'retry')) + call('ZCARD', ledger_key(of, 'aside'))
end

--- Redis may have evicted a lane, which is only an index of the records.
---@param of Table
local function repair_lanes(of)
  local placed = count_unflushed(of) + call('ZCARD', ledger_key(of, 'settled'))
  if math.floor(call('HLEN', ledger_key(of)) / 2) <= placed then return end
  write_even_if_full()
  for _, field in ipairs(redis.call('HKEYS', ledger_key(of))) do
    local key = field:match('^record:(.*)$')
    local record = key and read_record(of, key)
    if record then
      redis.call('ZADD', ledger_key(of, record.lane), 'NX', score_of(record, record.check_at or now_ms()), key)
    end
  end
end

--- The size of the hash, which has the settled records too, mostly saves the counting.
---@param of Table
---@param count integer
---@return boolean
local function owes_at_least(of, count)
  return call('HLEN', ledger_key(of)) >= 2 * count and count_unflushed(of) >= count
end

--- Drops the cached entry, for every node.
---@param of Table
---@param key string
local function outdate(of, key)
  fence(of, key)
  remove_entry(of, key)
  log('hard', of.name, 'entry ' .. key)
end
