-- Reading, storing and removing the entries of a table: one cache in one layout.
--
-- An entry is a line in the table's `meta` hash, and a value stored as its plan says. It counts
-- only while it has both, and no later cut-off covers one of its regions.

---@class Table
---@field name string
---@field plan string "exact", "hash N" or "sets N NAME...", where N parts name the partition
---@field cache string? its name without the layout
---@field form "exact"|"hash"|"sets"
---@field partition_parts integer
---@field sets string[]
---@field meta string
---@field expiry string
---@field cuts table<string, integer[]> what `cut_since` has found for each list of regions
---@field writes string the outbox's hash, once that has been used in this shard

---@class Meta
---@field stamp integer the shard's serial when the value was read from its source
---@field freshness "live"|"soft"
---@field kind "value"|"absent"
---@field id string
---@field lifetime string when it was written and when it expires
---@field deadline string
---@field regions string

---@param text string|false
---@return string[]
local function words(text)
  local list = {}
  for word in (text or ''):gmatch('%S+') do list[#list + 1] = word end
  return list
end

--- Points a table at the shard that the script is in.
---@param of Table
---@return Table
local function move_table(of)
  of.meta, of.expiry, of.cuts, of.writes = named('meta', of.name), named('expiry', of.name), {}, nil
  return of
end

---@param name string
---@param plan string
---@return Table
local function open_table(name, plan)
  local form, parts, sets = plan:match('^(%l*) ?(%d*)(.*)$')
  return move_table({ name = name, plan = plan, cache = name:match('^(.*):'), form = form,
    partition_parts = tonumber(parts) or 0, sets = words(sets) })
end

--- One of the shard's keys that belongs to a single entry.
---@param kind string
---@param of Table
---@param key string
---@return string
local function named_for(kind, of, key) return root .. kind .. tag .. ':' .. of.name .. ':' .. key end

---@param line string|false
---@return Meta?
local function parse_meta(line)
  local stamp, freshness, kind, id, lifetime, deadline, regions =
    (line or ''):match('^(%d+) (%l+) (%l+) (%x+) (%d+ %d+) (%d+) (.*)$')
  return stamp and { stamp = tonumber(stamp), freshness = freshness, kind = kind, id = id,
    lifetime = lifetime, deadline = deadline, regions = regions }
end

---@param meta Meta
---@return string
local function format_meta(meta)
  return digits(meta.stamp) .. ' ' .. meta.freshness .. ' ' .. meta.kind .. ' ' .. meta.id .. ' '
    .. meta.lifetime .. ' ' .. meta.deadline .. ' ' .. meta.regions
end

--- Tags are cut off for a whole scope, and other regions for one table.
---@param subject string a table or a scope
---@param region string
---@return string
local function cutoff_field(subject, region)
  return 'cut:' .. (region:find('^tag:') and subject:match('^[^:]+') or subject) .. ':' .. region
end

---@param cutoff string|false
---@return integer hard the serial of the last hard invalidation
---@return integer last the serial of the last of either strength
local function parse_cutoff(cutoff)
  local hard, last = (cutoff or '0 0'):match('^(%d+) (%d+)$')
  return tonumber(hard) or math.huge, tonumber(last) or math.huge
end

--- The strongest invalidation of any of these regions after `stamp`. `table/view.rs` judges alike.
---@param of Table
---@param regions string
---@param stamp integer
---@return "hard"|"soft"|nil
local function cut_since(of, regions, stamp)
  if stamp < floor then return 'hard' end
  local latest = of.cuts[regions]
  if not latest then
    local fields = { 'floor' }
    for region in regions:gmatch('%S+') do fields[#fields + 1] = cutoff_field(of.name, region) end
    local cutoffs = redis.call('HMGET', state, unpack(fields))
    latest = { 0, 0 }
    for index = 2, #cutoffs do
      local hard, last = parse_cutoff(cutoffs[index])
      latest[1], latest[2] = math.max(latest[1], hard), math.max(latest[2], last)
    end
    of.cuts[regions] = latest
  end
  return latest[1] > stamp and 'hard' or latest[2] > stamp and 'soft' or nil
end

--- The entry's meta with the cut-offs applied, unless it is dead.
---@param of Table
---@param line string|false
---@return Meta?
local function judge(of, line)
  local meta = parse_meta(line)
  local cut = meta and cut_since(of, meta.regions, meta.stamp)
  if not meta or cut == 'hard' then return nil end
  meta.freshness = cut or meta.freshness
  return meta
end

--- The last part of the key under which a partition's whole list is stored. No user's text has it.
local LIST = '%list'

--- Where the parts that name a key's partition end.
---@param of Table
---@param key string
---@return integer
local function partition_end(of, key)
  local boundary = 0
  for _ = 1, of.partition_parts do boundary = key:find(':', boundary + 1, true) or #key + 1 end
  return boundary
end

--- Where a key's value lives.
---@param of Table
---@param key string
---@return "exact"|"hash"|"sets" plan
---@return string place the Redis key or, for sets, the start of each one's
---@return string? member
---@return string[]? sets
local function locate(of, key)
  if of.plan == 'exact' then return 'exact', named_for('value', of, key) end
  if key:sub(-#LIST) == LIST then return 'exact', named_for('list', of, key) end
  local boundary = partition_end(of, key)
  local place = of.name .. (boundary > 0 and ':' .. key:sub(1, boundary - 1) or '')
  local member = key:sub(boundary + 1)
  if of.form == 'hash' then return 'hash', named('hash', place), member end
  return 'sets', named('set', place .. ':'), member, of.sets
end

--- The value's bytes or, for sets, the name of the one set that has it.
---@param of Table
---@param key string
---@return string|false
local function read_value(of, key)
  local plan, place, member, sets = locate(of, key)
  if plan == 'exact' then return call('GET', place) end
  if plan == 'hash' then return call('HGET', place, member) end
  local found = {}
  for _, set in ipairs(sets) do
    if call('SISMEMBER', place .. set, member) == 1 then found[#found + 1] = set end
  end
  return #found == 1 and found[1]
end

--- Does not copy the value, which may be large.
---@param of Table
---@param key string
---@param meta Meta
---@return boolean
local function is_whole(of, key, meta)
  if meta.kind == 'absent' then return true end
  local plan, place, member = locate(of, key)
  if plan == 'exact' then return redis.call('EXISTS', place) == 1 end
  if plan == 'hash' then return call('HEXISTS', place, member) == 1 end
  return read_value(of, key) ~= false
end

---@param of Table
---@param key string
---@param unless_id string? an entry that the caller has no use for
---@return string[]|false entry its meta and its value
local function read_entry(of, key, unless_id)
  local meta = judge(of, call('HGET', of.meta, key))
  if not meta or meta.id == unless_id then return false end
  local value = meta.kind == 'absent' and '' or read_value(of, key)
  return value and { format_meta(meta), value }
end

--- Whether the value that is cached, live or not, is the one that a decision has rested on.
---@param of Table
---@param key string
---@param expected string `was`, then its id, or nothing if there was none
---@return boolean
local function is_unchanged(of, key, expected)
  local meta = judge(of, call('HGET', of.meta, key))
  local has_value = meta and meta.kind == 'value' and is_whole(of, key, meta)
  return expected == 'was' .. (has_value and meta.id or '')
end

--- What this script has already seen to, so that a batch of writes does not repeat it.
---@type table<string, integer>, table<string, boolean>, table<string, boolean>
local time_left, is_listed, is_forgotten = {}, {}, {}

---@param of Table
---@param key string
---@return boolean whether there was an entry
local function remove_entry(of, key)
  -- A key that this empties loses its expiry.
  time_left = {}
  local plan, place, member, sets = locate(of, key)
  if plan == 'exact' then
    redis.call('UNLINK', place)
  elseif plan == 'hash' then
    call('HDEL', place, member)
  else
    for _, set in ipairs(sets) do call('SREM', place .. set, member) end
  end
  call('ZREM', of.expiry, key)
  return call('HDEL', of.meta, key) == 1
end

--- Writes to a key that entries share, which lives as long as the longest-lived of them.
---@param keep integer milliseconds, or -1 for ever
---@param command string
---@param key string
---@return boolean whether its expiry has changed
local function write_shared(keep, command, key, ...)
  local before = time_left[key] or redis.call('PTTL', key)
  local left = before
  call(command, key, ...)
  if keep < 0 then
    if left >= 0 then redis.call('PERSIST', key) end
    left = -1
  elseif left ~= -1 and left < keep then
    -- A little longer, so that the next writes need not extend it again. A key that is given only a
    -- moment may be deleted on the spot, and the next write would then make it anew with no expiry.
    left = keep + math.max(200, math.min(math.floor(keep / 8), 1000))
    redis.call('PEXPIRE', key, left)
  end
  time_left[key] = left
  return left ~= before
end

--- A sweep visits every entry, and the next begins at most this long after it.
local LONGEST_SWEEP_PAUSE_MS = 300000

--- The index lasts as long as `meta`. While that is for ever, only it knows which lines do not.
---@param of Table
---@param has_meta_moved boolean whether the expiry of `meta` has just changed
---@param ... string when each entry can be removed, and its key
local function index_expiry(of, has_meta_moved, ...)
  local may_be_new = ... and call('ZADD', of.expiry, ...) > 0
  if time_left[of.meta] == -1 then
    if has_meta_moved or may_be_new then redis.call('PERSIST', of.expiry) end
  elseif has_meta_moved or (may_be_new and redis.call('PTTL', of.expiry) == -1) then
    redis.call('PEXPIRE', of.expiry, time_left[of.meta])
  end
end

--- The sweep must know of every table that has entries.
---@param of Table
local function list_table(of)
  if not is_listed[of.meta] and redis.call('HSETNX', state, 'plan:' .. of.name, of.plan) == 1 then
    redis.call('HSET', state, 'tables', (redis.call('HGET', state, 'tables') or '') .. ' ' .. of.name)
  end
  is_listed[of.meta] = true
end

--- The script's next three arguments: an entry to store, if `id` is not nil.
---@return string? id
---@return string line its meta after the stamp
---@return string|false value false for an absence
---@return string keep milliseconds, or -1 for ever
local function offer_argument()
  local line, keep, value = argument(), argument(), argument()
  local kind, id = line:match('^%l+ (%l+) (%x+)')
  return id, line, kind == 'value' and value, keep
end

---@param of Table
---@param key string
---@param line string its meta
---@param value string|false false for an absence
---@param keep_digits string milliseconds, or -1 for ever
local function store_entry(of, key, line, value, keep_digits)
  list_table(of)
  local keep = tonumber(keep_digits)
  local plan, place, member = locate(of, key)
  -- A value in a key of its own expires by itself. If it lives long, leaving its line for the next
  -- sweep costs less than indexing it.
  local is_left_to_sweep = value and plan == 'exact' and keep >= LONGEST_SWEEP_PAUSE_MS
  local has_meta_moved = write_shared(keep, 'HSET', of.meta, key, line)
  if is_left_to_sweep or keep < 0 then
    index_expiry(of, has_meta_moved)
  else
    index_expiry(of, has_meta_moved, digits(now_ms() + keep), key)
  end
  if not value then return end
  if plan == 'hash' then
    write_shared(keep, 'HSET', place, member, value)
  elseif plan == 'sets' then
    write_shared(keep, 'SADD', place .. value, member)
  elseif keep >= 0 then
    redis.call('SET', place, value, 'PX', keep_digits)
  else
    redis.call('SET', place, value)
  end
end

---@param of Table
---@param key string
---@param line string
---@param value string|false
---@param keep string
local function replace_entry(of, key, line, value, keep)
  if not value or of.form == 'sets' then
    remove_entry(of, key)
  elseif keep == '-1' then
    call('ZREM', of.expiry, key)
  end
  store_entry(of, key, line, value, keep)
end

--- A hash of the loads under way for a key. Deleting it fences them all.
---@param of Table
---@param key string
---@return string
local function claims_key(of, key) return named_for('claims', of, key) end

--- A hash of the writes to the origin that are under way for a key.
---@param of Table
---@param key string
---@return string
local function intents_key(of, key) return named_for('intents', of, key) end

--- Removes the list of a key's or a pattern's partition, and fences the loads under way for it.
---@param of Table
---@param key string
local function forget_list(of, key)
  if of.plan == 'exact' then return end
  local boundary = partition_end(of, key)
  local list = (boundary > 0 and key:sub(1, boundary - 1) .. ':' or '') .. LIST
  local claims = claims_key(of, list)
  if is_forgotten[claims] then return end
  is_forgotten[claims] = true
  redis.call('UNLINK', claims)
  if call('HEXISTS', of.meta, list) == 1 then remove_entry(of, list) end
end

--- Keeps out whatever was read or written for a key before now.
---@param of Table
---@param key string
local function fence(of, key)
  redis.call('UNLINK', claims_key(of, key), intents_key(of, key))
  forget_list(of, key)
end
