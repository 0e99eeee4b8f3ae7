-- Replaces or removes some entries, and fences the loads under way for them. A write that the origin
-- is owed is also recorded. Answers with each one's version, or why it has none; and with the other
-- tables to clear.
local of, gives_up_at = open_table(argument(), argument()), tonumber(argument())
--- The highest version that the origin is known to have.
local newest_at_origin = tonumber(argument())

---@type "late"|"done"|"full"|nil
local fitness

--- Whether another change has come since a write to the origin began.
---@param key string
---@param intent string
---@param line string
---@return boolean
local function is_overtaken(key, intent, line)
  local meta = parse_meta('0 ' .. line)
  local began = tonumber(call('HGET', intents_key(of, key), intent))
  local forgotten = tonumber(redis.call('HGET', state, 'forgotten')) or 0
  return not began or began < forgotten or (meta and cut_since(of, meta.regions, began)) ~= nil
end

--- A version must pass those of the key's earlier writes even if the clock has gone back.
---@param version integer?
local function pass(version)
  if version and version > known then known = version end
end

--- Each takes a key, reads its own arguments, and returns the outcome.
---@type table<string, fun(key: string): string>
local actions = {}

function actions.invalidate(key)
  local was_live = is_met(of, key, argument())
  outdate(of, key)
  return was_live and 'removed' or 'done'
end

function actions.write(key)
  local id, line, value, keep = offer_argument()
  fence(of, key)
  apply(of, key, fitness == 'done' and id, line, value, keep)
  return fitness
end

function actions.write_if(key)
  local test, id, line, value, keep = argument(), offer_argument()
  if not is_met(of, key, test) then return 'unmet' end
  id = fitness == 'done' and id
  -- The very entry is replaced only to change its lifetime, which outdates no load.
  if not (id and test:find('^%x+ ')) then fence(of, key) end
  apply(of, key, id, line, value, keep)
  return fitness
end

function actions.write_intended(key)
  local intent, id, line, value, keep = argument(), offer_argument()
  local record = read_record(of, key)
  local outcome = fitness == 'done' and is_overtaken(key, intent, line) and 'superseded' or fitness
  fence(of, key)
  pass(record and record.version)
  apply(of, key, outcome == 'done' and id, line, value, keep)
  -- The cache no longer writes behind, and the origin now has something newer.
  if record then drop_record(of, key, record) end
  return outcome
end

function actions.write_owed(key)
  local payload, write_id, columns, max_unflushed = argument(), argument(), argument(), argument()
  local id, line, value, keep = offer_argument()
  local text = read_record_text(of, key)
  local waiting, tail = split_if_waiting(text, columns)
  local record = not waiting and parse_record(text) or nil
  local is_owed = waiting or (record and record.lane ~= 'settled')
  if not is_owed and owes_at_least(of, tonumber(max_unflushed)) then return 'backlog' end
  fence(of, key)
  pass(waiting or (record and record.version))
  pass(newest_at_origin)
  apply(of, key, fitness == 'done' and id, line, value, keep)
  if fitness ~= 'done' then return fitness end
  if waiting then
    save_record(of, key, head_digits .. ' ' .. write_id .. tail, payload)
  else
    add_write(of, key, record, head, write_id, columns, payload, 'due', now_ms())
  end
  return 'done'
end

local outcomes = {}

local heads = in_each_shard({ 'listeners:' .. of.cache, 'plan:' .. of.name }, function(values)
  fitness = fitness or judge_fitness(gives_up_at)
  is_listed[move_table(of).meta] = values[3]
  for _ = 1, tonumber(argument()) do
    local key = argument()
    local outcome = actions[argument()](key)
    outcomes[#outcomes + 1] = outcome == 'done' and head or { outcome, head }
  end
  note_outdated_by(of.name, of.cache, values[2], outdated)
end)
return { heads, { outcomes, outdated } }
