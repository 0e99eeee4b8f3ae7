-- Replaces or removes some entries, and fences the loads under way for them. A write with a payload
-- is also recorded as one that the origin is owed.
local name, plan, gives_up_at = argument(), argument(), tonumber(argument())

local of = open_table(name, plan)

-- A write that its sender has given up on must not replace a later one. It only invalidates.
local fitness = now_us() > gives_up_at and 'late' or has_room() and 'done' or 'full'
if fitness ~= 'done' then write_even_if_full() end

--- Whether another change has come since a write to the origin began.
---@param key string
---@param intent string
---@param meta Meta?
---@return boolean
local function is_overtaken(key, intent, meta)
  local began = tonumber(call('HGET', intents_key(of, key), intent))
  local forgotten = tonumber(redis.call('HGET', state, 'forgotten')) or 0
  return not began or began < forgotten or (meta and cut_since(of.name, meta.regions, began)) ~= nil
end

--- Whether the live value that is cached, or the lack of one, is what a conditional write wants.
---@param key string
---@param test string `none`, `any` or an entry's id, then now and the latest time of writing that is too old
---@return boolean
local function is_met(key, test)
  local wanted, now, too_old = test:match('^(%w+) (%d+) (%d+)$')
  local meta = judge(of, call('HGET', of.meta, key))
  local is_live = meta and meta.kind == 'value' and meta.freshness == 'live' and is_whole(of, key, meta)
    and tonumber(now) < tonumber(meta.deadline) and tonumber(too_old) < tonumber(meta.lifetime:match('^%d+'))
  if not is_live then return wanted == 'none' end
  return wanted == 'any' or wanted == meta.id
end

---@return string outcome
local function write_next()
  local key, intent, test = argument(), argument(), argument()
  local payload, id, columns, max_unflushed = argument(), argument(), argument(), argument()
  local meta, keep, value = parse_meta(argument()), tonumber(argument()), argument()

  if test ~= '' and not is_met(key, test) then return 'unmet' end

  local record = (payload ~= '' or intent ~= '') and read_record(of, key) or nil
  local adds_debt = payload ~= '' and (not record or record.lane == 'settled')
  if adds_debt and owes_at_least(of, tonumber(max_unflushed)) then return 'backlog' end

  local outcome = fitness == 'done' and intent ~= '' and is_overtaken(key, intent, meta) and 'superseded' or fitness
  if outcome ~= 'done' then meta = nil end

  -- The very entry is replaced only to change its lifetime, which outdates no load.
  if not (meta and test:find('^%x+ ')) then fence(of, key) end
  -- Its serial is its version, which must pass the record's even if the clock has gone back.
  known = math.max(known, record and record.version or 0)
  log('write', of.name, 'entry ' .. key, meta and meta.id)
  if meta then
    meta.stamp = head
    replace_entry(of, key, meta, value, keep)
  else
    remove_entry(of, key)
  end
  if payload ~= '' and outcome == 'done' then
    add_record(of, key, record, head, id, payload, 'due', now_ms(), columns ~= '' and columns or nil)
  elseif record and intent ~= '' then
    -- The cache no longer writes behind, and the origin now has something newer.
    drop_record(of, key, record)
  end
  return outcome
end

return reply_in_each_shard(function()
  local fields = redis.call('HMGET', state, 'plan:' .. name, 'listeners:' .. of.cache)
  is_listed[move_table(of).meta] = fields[1] ~= false
  local outcomes = {}
  for index = 1, tonumber(argument()) do outcomes[index] = { write_next(), head } end
  return { outcomes, others_outdated_by(name, of.cache, fields[2]) }
end)
