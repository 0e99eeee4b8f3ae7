-- One short step of freeing memory, by the one node whose turn it is. Answers with false to any other.
-- Else it answers where to go on removing expired entries, or 0, and whether a sweep is under way.
--
-- A sweep visits entries, removing the dead and marking the soft-invalidated. The cut-offs
-- from before it then cover nothing, and go. Its place is kept in `state`, so any node can go on.

--- The entries and tables that each half of a step visits.
local STEP = 100
--- A cut-off also fences the loads that began before it. One that outlasts it is not stored.
local LONGEST_LOAD_MS = 60000
--- Stands for the last stage of a sweep. No table has this name.
local CUTOFFS = 'cut-offs'
local NEVER = '18446744073709551615'

local node, turn_ms, history_ms, from = argument(), tonumber(argument()), tonumber(argument()), tonumber(argument())
local now = now_ms()

local holder, taken = (redis.call('HGET', state, 'tidier') or ''):match('^(%d+) (%d+)$')
if holder and holder ~= node and math.abs(now - taken) < turn_ms then return reply(false) end
write_even_if_full()
redis.call('HSET', state, 'tidier', node .. ' ' .. digits(now))
call('XTRIM', log_key, 'MINID', digits(math.max(0, now - history_ms) * 1000))

---@return string their names, each after a space
local function tables() return redis.call('HGET', state, 'tables') or '' end

---@param name string
---@return Table?
local function open_listed(name)
  local plan = redis.call('HGET', state, 'plan:' .. name)
  return plan and open_table(name, plan) or nil
end

---@param of Table
---@param key string
---@return integer? as `PTTL` gives it, for a value with a key of its own
local function own_time_left(of, key)
  local plan, place = locate(of, key)
  return plan == 'exact' and redis.call('PTTL', place) or nil
end

---@return integer the place in `tables` to go on from, or 0 at the end
local function remove_expired()
  local names, budget = tables(), STEP
  while budget > 0 do
    local start, finish = names:find('%S+', from)
    if not start then return 0 end
    local name = names:sub(start, finish)
    local keys = call('ZRANGEBYSCORE', named('expiry', name), '-inf', now, 'LIMIT', 0, budget)
    local of = keys[1] and open_listed(name)
    for _, key in ipairs(of and keys or {}) do
      -- One that expires by itself needs no place in the index, but may have one from the value before it.
      if (own_time_left(of, key) or 0) > 0 then redis.call('ZREM', of.expiry, key) else remove_entry(of, key) end
    end
    if not of or #keys < budget then from = finish + 1 end
    budget = budget - #keys - 1
  end
  return from
end

---@param name string
local function unlist(name)
  local names = ' ' .. tables() .. ' '
  local start, finish = names:find(' ' .. name .. ' ', 1, true)
  if start then redis.call('HSET', state, 'tables', (names:sub(1, start - 1) .. names:sub(finish)):sub(2, -2)) end
  redis.call('HDEL', state, 'plan:' .. name)
end

--- Redis may have evicted the index, or another program's `SET` may have dropped a value's expiry.
---@param of Table
---@param key string
---@param meta Meta
local function mend_expiry(of, key, meta)
  if meta.deadline == NEVER or call('ZSCORE', of.expiry, key) then return end
  time_left[of.meta] = redis.call('PTTL', of.meta)
  index_expiry(of, false, digits(math.max(now, tonumber(meta.deadline))), key)
end

---@param of Table
---@param key string
---@param line string
local function sweep_entry(of, key, line)
  local meta = parse_meta(line)
  local cut = not meta and 'hard' or cut_since(of, meta.regions, meta.stamp)
  local left = cut ~= 'hard' and meta.kind == 'value' and own_time_left(of, key)
  if cut == 'hard' or left == -2 or not (left or is_whole(of, key, meta)) then return remove_entry(of, key) end
  if cut and meta.freshness ~= cut then
    meta.freshness = cut
    redis.call('HSET', of.meta, key, format_meta(meta))
  end
  if not left or left < 0 then mend_expiry(of, key, meta) end
end

---@param name string
---@param cursor string
---@return string cursor
---@return integer visited
local function sweep_entries(name, cursor)
  local of = open_listed(name)
  if not of then return '0', 0 end
  local step = call('HSCAN', of.meta, cursor, 'COUNT', STEP)
  for index = 1, #step[2], 2 do sweep_entry(of, step[2][index], step[2][index + 1]) end
  if step[1] == '0' and redis.call('EXISTS', of.meta, of.expiry) == 0 then unlist(name) end
  return step[1], #step[2] / 2
end

---@param serial integer when the sweep began
---@param cursor string
---@return string cursor
---@return integer visited
local function forget_cutoffs(serial, cursor)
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
  redis.call('HSET', state, 'forgotten', digits(forgotten))
  return step[1], STEP
end

--- A partitioned table has too many regions to ask about.
---@param name string
---@param serial integer
---@return boolean
local function may_be_cut_since(name, serial)
  local found = redis.call('HMGET', state, 'plan:' .. name, cutoff_field(name, 'all'), cutoff_field(name, 'tag:*'))
  return found[1] ~= 'exact' or math.max(select(2, parse_cutoff(found[2])), (select(2, parse_cutoff(found[3])))) > serial
end

--- Begins a sweep if one is due: of the tables that were cut off since the last or, now and then, of all.
---@param serial integer when the last began
---@return string queue empty if none is
local function begin_sweep(serial)
  local found = redis.call('HMGET', state, 'sweep-began', 'sweep-ended', 'sweep-whole', 'last-cut', 'sweep-wanted')
  for index = 1, 5 do found[index] = tonumber(found[index]) or 0 end
  local began, ended, whole, last_cut, wanted = unpack(found)
  -- However often regions are cut off, a sweep rests ten times as long as it ran, or the longest pause.
  local longest_pause = math.min(history_ms, LONGEST_SWEEP_PAUSE_MS)
  local is_whole_due = math.abs(now - whole) >= longest_pause
  local is_resting = now >= ended and now < ended + math.min(10 * (ended - began), longest_pause)
  if is_resting or not (is_whole_due or last_cut > serial or wanted > 0) then return '' end

  local queue = {}
  for _, name in ipairs(words(tables())) do
    if is_whole_due or may_be_cut_since(name, serial) then queue[#queue + 1] = name end
  end
  queue[#queue + 1] = CUTOFFS
  redis.call('HSET', state, 'sweep-serial', head_digits, 'sweep-began', digits(now), 'sweep-wanted', 0,
    'sweep-whole', digits(is_whole_due and now or whole))
  return table.concat(queue, ' ')
end

---@return boolean whether it has more to do
local function sweep()
  local found = redis.call('HMGET', state, 'sweep-queue', 'sweep-cursor', 'sweep-serial')
  local queue, cursor, serial = found[1] or '', found[2] or '0', tonumber(found[3]) or 0
  if queue == '' then queue, cursor, serial = begin_sweep(serial), '0', head end
  if queue == '' then return false end

  local budget, place = STEP, 1
  while budget > 0 and place <= #queue do
    local name, after = queue:match('^ *(%S*) *()', place)
    local visited
    if name == CUTOFFS then cursor, visited = forget_cutoffs(serial, cursor) else cursor, visited = sweep_entries(name, cursor) end
    budget, place = budget - visited - 2, cursor == '0' and after or place
  end
  if place > 1 or found[1] ~= queue then redis.call('HSET', state, 'sweep-queue', queue:sub(place)) end
  redis.call('HSET', state, 'sweep-cursor', cursor, 'sweep-ended', digits(now))
  return place <= #queue
end

return reply({ from > 0 and remove_expired() or 0, sweep() and 1 or 0 })
