-- One short step of freeing memory. Answers whether there is more to do now.
--
-- A sweep visits every entry, removing the dead and marking the soft-invalidated. The cut-offs
-- from before it then cover nothing, and go. Its place is kept in `state`, so any node can go on.

local STEP = 100
--- A cut-off also fences the loads that began before it. One that outlasts it is not stored.
local LONGEST_LOAD_MS = 60000
--- Stands for the last stage of a sweep. No table has this name.
local CUTOFFS = 'cut-offs'
local NEVER = '18446744073709551615'

local history_ms, now = tonumber(argument()), now_ms()
write_even_if_full()
call('XTRIM', log_key, 'MINID', digits(math.max(0, now - history_ms) * 1000))

local tables = words(redis.call('HGET', state, 'tables'))
local sweep = redis.call('HMGET', state,
  'sweep-queue', 'sweep-cursor', 'sweep-serial', 'sweep-began', 'sweep-ended', 'last-cut')
local queue, cursor = words(sweep[1]), sweep[2] or '0'
local serial, began, ended, last_cut =
  tonumber(sweep[3]) or 0, tonumber(sweep[4]) or 0, tonumber(sweep[5]) or 0, tonumber(sweep[6]) or 0

---@param name string
---@return Table?
local function open_listed(name)
  local plan = redis.call('HGET', state, 'plan:' .. name)
  return plan and open_table(name, plan) or nil
end

--- Such an entry needs no place in the index, but may have one from the value before it.
---@param of Table
---@param key string
---@return boolean
local function expires_by_itself(of, key)
  local plan, place = locate(of, key)
  return plan == 'exact' and redis.call('PTTL', place) > 0
end

---@return boolean whether it stopped before the end
local function remove_expired()
  local budget = STEP
  for _, name in ipairs(tables) do
    local of = open_listed(name)
    for _, key in ipairs(of and call('ZRANGEBYSCORE', of.expiry, '-inf', now, 'LIMIT', 0, budget) or {}) do
      if expires_by_itself(of, key) then redis.call('ZREM', of.expiry, key) else remove_entry(of, key) end
      budget = budget - 1
    end
    if budget == 0 then return true end
  end
  return false
end

---@param name string
local function unlist(name)
  for index = #tables, 1, -1 do
    if tables[index] == name then table.remove(tables, index) end
  end
  redis.call('HSET', state, 'tables', table.concat(tables, ' '))
  redis.call('HDEL', state, 'plan:' .. name)
end

--- Redis may have evicted the index, or another program's `SET` may have dropped a value's expiry.
---@param of Table
---@param key string
---@param meta Meta
local function mend_expiry(of, key, meta)
  if meta.deadline == NEVER or expires_by_itself(of, key) or call('ZSCORE', of.expiry, key) then return end
  time_left[of.meta] = redis.call('PTTL', of.meta)
  index_expiry(of, key, math.max(0, tonumber(meta.deadline) - now), false)
end

---@param name string
---@return string cursor
local function sweep_entries(name)
  local of = open_listed(name)
  if not of then return '0' end
  local step = call('HSCAN', of.meta, cursor, 'COUNT', STEP)
  for index = 1, #step[2], 2 do
    local key, line = step[2][index], step[2][index + 1]
    local meta = judge(of, line)
    if meta and is_whole(of, key, meta) then
      if format_meta(meta) ~= line then redis.call('HSET', of.meta, key, format_meta(meta)) end
      mend_expiry(of, key, meta)
    else
      remove_entry(of, key)
    end
  end
  if redis.call('EXISTS', of.meta, of.expiry) == 0 then unlist(name) end
  return step[1]
end

---@return string cursor
local function forget_cutoffs()
  local horizon = math.min(serial, (now - math.min(history_ms, LONGEST_LOAD_MS)) * 1000)
  local forgotten = tonumber(redis.call('HGET', state, 'forgotten')) or 0
  local step = redis.call('HSCAN', state, cursor, 'MATCH', 'cut:*', 'COUNT', STEP)
  for index = 1, #step[2], 2 do
    local _, last = parse_cutoff(step[2][index + 1])
    if last <= horizon then
      redis.call('HDEL', state, step[2][index])
      forgotten = math.max(forgotten, last)
    end
  end
  redis.call('HSET', state, 'forgotten', forgotten)
  return step[1]
end

local has_expired_left = remove_expired()

if #queue == 0 then
  -- However often regions are cut off, a sweep rests ten times as long as it ran, or the longest pause.
  local longest_pause = math.min(history_ms, LONGEST_SWEEP_PAUSE_MS)
  local has_rested = now >= ended + math.min(10 * (ended - began), longest_pause)
  if not has_rested or (last_cut <= serial and now < ended + longest_pause) then
    return reply(has_expired_left and 1 or 0)
  end
  queue, cursor, serial = words(table.concat(tables, ' ') .. ' ' .. CUTOFFS), '0', head
  redis.call('HSET', state, 'sweep-serial', serial, 'sweep-began', now)
end

cursor = queue[1] == CUTOFFS and forget_cutoffs() or sweep_entries(queue[1])
if cursor == '0' then table.remove(queue, 1) end
redis.call('HSET', state, 'sweep-queue', table.concat(queue, ' '), 'sweep-cursor', cursor, 'sweep-ended', now)
return reply((has_expired_left or #queue > 0) and 1 or 0)
