-- The start of every script: a shard's keys, serials and log.
--
-- KEYS  the `state` hash of each shard. Its other keys share the hash tag, and so the cluster slot.
--       Last, a key that never exists: while a slot moves, Redis then refuses the script before it begins
-- ARGV  for each shard, the newest serial that the caller has seen in it; then the caller's id for
--       the log, or 0 if the caller is to hear of the change too; then the script's own arguments
--
-- Much of a script's time goes on making strings and tables, so the common paths make few.

local MAX_LOG_LENGTH = '4096'
--- Followers need this many records, however short of memory Redis is.
local MIN_LOG_LENGTH = 256

local KEYS, ARGV, redis, type, tonumber, format = KEYS, ARGV, redis, type, tonumber, string.format
local SHARDS = #KEYS - 1
local root, writer = KEYS[1]:match('^(.*:)state:'), ARGV[SHARDS + 1]

---@param index integer among KEYS
---@return string
local function tag_of(index) return KEYS[index]:sub(#root + #'state' + 1) end

--- The keys of the shard that the script is in.
---@type string, string, string, string
local tag, state, head_key, log_key = tag_of(1), nil, nil, nil
--- Its newest serial, the newest that the caller has seen, and the one before which entries are dead.
---@type integer, integer, integer
local head, known, floor
--- `head` as text, and whether `head_key` has yet to be given it.
---@type string, boolean
local head_digits, is_head_unsaved

---@param kind string
---@param name string
---@return string one of the shard's keys
local function named(kind, name) return root .. kind .. tag .. ':' .. name end

local arguments_taken = SHARDS + 1
---@return string? the script's next argument
local function argument()
  arguments_taken = arguments_taken + 1
  return ARGV[arguments_taken]
end

--- Runs a command. A key that someone has given the wrong type is dropped, and so heals.
---@param command string
---@param key string
---@return any
local function call(command, key, ...)
  local reply = redis.pcall(command, key, ...)
  if type(reply) ~= 'table' or not reply.err then return reply end
  if not reply.err:find('WRONGTYPE') then error(reply) end
  redis.call('UNLINK', key)
  return redis.call(command, key, ...)
end

--- The first is much faster, but a 32-bit Redis cuts it short.
local INTEGER = format('%d', 2 ^ 40) == '1099511627776' and '%d' or '%.0f'

--- Lua's own conversion keeps only 14 digits.
---@param number integer
---@return string
local function digits(number) return format(INTEGER, number) end

---@type integer?
local time
--- The same throughout a script.
---@return integer
local function now_us()
  if not time then
    local parts = redis.call('TIME')
    time = parts[1] * 1000000 + parts[2]
  end
  return time
end

---@return integer
local function now_ms() return (now_us() - time % 1000) / 1000 end

--- Known once `has_room` has been asked.
local is_full = false

--- A full Redis refuses a script's first write if it could add data, and none after that.
--- Ask before any other write. The head exists, so this changes nothing, but counts as one.
---@return boolean
local function has_room()
  local reply = not is_full and redis.pcall('SETNX', head_key, '0')
  if type(reply) == 'table' then is_full = reply.err:find('OOM') or error(reply) end
  return not is_full
end

--- Lets the script go on writing in a full Redis, as an invalidation must. It should add little.
local function write_even_if_full()
  if not has_room() then redis.call('UNLINK', KEYS[#KEYS]) end
end

--- What this shard's log has been trimmed to in this script.
---@type string?
local log_length

--- In a full Redis, each record takes the place of the oldest.
---@param kind string
---@param line string
local function append(kind, line)
  if is_full then
    log_length = log_length or digits(math.max(call('XLEN', log_key), MIN_LOG_LENGTH))
    redis.call('XADD', log_key, 'MAXLEN', log_length, head_digits, kind, line)
  elseif log_length then
    redis.call('XADD', log_key, head_digits, kind, line)
  else
    log_length = MAX_LOG_LENGTH
    call('XADD', log_key, 'MAXLEN', '~', log_length, head_digits, kind, line)
  end
end

--- Serials come from the clock, so none is used again after a loss.
local function advance_head()
  head = (head > known and head or known) + 1
  if head < (time or now_us()) then head = time end
  head_digits, is_head_unsaved = format(INTEGER, head), true
end

--- Logs a change, as one field.
---@param kind string
---@param subject string? a table or a scope
---@param selects "entry"|"region"|nil
---@param target string? the key or the region
---@param id string? of the new entry
---@param claim string?
local function log(kind, subject, selects, target, id, claim)
  local line = head_digits .. ' ' .. writer .. ' ' .. (id or '-') .. ' ' .. (claim or '-')
    .. ' ' .. (subject or '-') .. ' ' .. (selects or '-') .. (target and ' ' or '') .. (target or '')
  advance_head()
  append(kind, line)
end

--- Disowns every entry in the shard.
local function reset()
  redis.call('UNLINK', state, log_key)
  head = head or 0
  head_digits = digits(head)
  log('reset')
  floor = head
  redis.call('SET', head_key, head_digits)
  redis.call('HSET', state, 'floor', head_digits)
end

--- Returns whether the shard had to be reset.
---@param index integer among KEYS
---@param saved_head string|false
---@param saved_floor string|false
---@return boolean
local function enter_shard(index, saved_head, saved_floor)
  state, known, tag = KEYS[index], tonumber(ARGV[index]), tag_of(index)
  head_key, log_key, log_length = root .. 'head' .. tag, root .. 'log' .. tag, nil
  head, head_digits, is_head_unsaved, floor = tonumber(saved_head), saved_head, false, tonumber(saved_floor)
  -- Bookkeeping that is lost, or older than the caller has seen, may lack invalidations.
  if head and floor and head >= known then return false end
  reset()
  return true
end
