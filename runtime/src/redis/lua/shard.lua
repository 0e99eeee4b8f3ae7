-- The start of every script: a shard's keys, serials and log.
--
-- KEYS  the `state` hash of each shard. Its other keys share the hash tag, and so the cluster slot
-- ARGV  for each shard, the newest serial that the caller has seen in it; then the caller's id for
--       the log, or 0 if the caller is to hear of the change too; then the script's own arguments
--
-- A shard's reply is {its newest serial, the script's own answer}.

local MAX_LOG_LENGTH = '4096'

local root, writer = KEYS[1]:match('^(.*:)state:'), ARGV[#KEYS + 1]

--- The keys of the shard that the script is in.
---@type string, string, string, string
local state, tag, head_key, log_key
--- Its newest serial, the newest that the caller has seen, and the one before which entries are dead.
---@type integer, integer, integer
local head, known, floor

---@param kind string
---@param name string
---@return string one of the shard's keys
local function named(kind, name) return root .. kind .. tag .. ':' .. name end

local arguments_taken = #KEYS + 1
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
local INTEGER = string.format('%d', 2 ^ 40) == '1099511627776' and '%d' or '%.0f'

--- Lua's own conversion keeps only 14 digits.
---@param number integer
---@return string
local function digits(number) return string.format(INTEGER, number) end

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
local function now_ms() return math.floor(now_us() / 1000) end

--- A full Redis refuses a script's first write if it could add data, and none after that.
--- Ask before any other write. The head exists, so this changes nothing, but counts as one.
---@return boolean
local function has_room() return type(redis.pcall('SETNX', head_key, 0)) ~= 'table' end

--- Lets the script go on writing in a full Redis, as an invalidation must.
local function write_even_if_full() redis.call('UNLINK', root .. 'nothing' .. tag) end

--- The serial of the last change that the script has logged in this shard, until `head_key` has it.
---@type string?
local unsaved_head

local function save_head()
  if unsaved_head then redis.call('SET', head_key, unsaved_head) end
  unsaved_head = nil
end

--- Logs a change, as one field. Serials come from the clock, so none is used again after a loss.
---@param kind string
---@param subject string? a table or a scope
---@param target string? "entry KEY" or "region REGION"
---@param id string? of the new entry
---@param claim string?
---@return integer serial
local function log(kind, subject, target, id, claim)
  local line = (unsaved_head or digits(head)) .. ' ' .. writer .. ' ' .. (id or '-') .. ' ' .. (claim or '-')
    .. ' ' .. (subject or '-') .. ' ' .. (target or '-')
  head = math.max(now_us(), head + 1, known + 1)
  unsaved_head = digits(head)
  call('XADD', log_key, 'MAXLEN', '~', MAX_LOG_LENGTH, unsaved_head .. '-0', kind, line)
  return head
end

--- Disowns every entry in the shard.
local function reset()
  redis.call('UNLINK', state, log_key)
  head = head or 0
  floor = log('reset')
  save_head()
  redis.call('HSET', state, 'floor', floor)
end

---@param index integer among KEYS
local function enter_shard(index)
  state, known = KEYS[index], tonumber(ARGV[index])
  tag = state:sub(#root + #'state' + 1)
  head_key, log_key = root .. 'head' .. tag, root .. 'log' .. tag
  head, floor = tonumber(call('GET', head_key)), tonumber(call('HGET', state, 'floor'))
  -- Bookkeeping that is lost, or older than the caller has seen, may lack invalidations.
  if not head or not floor or head < known then reset() end
end

enter_shard(1)

---@param answer any
---@return table
local function reply(answer)
  save_head()
  return { head, answer }
end

--- Starting a script costs Redis about as much as a write, so one serves all the shards on a server.
---@param answer fun(): any
---@return table[]
local function reply_in_each_shard(answer)
  local replies = {}
  for index = 1, #KEYS do
    if index > 1 then enter_shard(index) end
    replies[index] = reply(answer())
  end
  return replies
end
