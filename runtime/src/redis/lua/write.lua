-- Replaces or removes some entries, and fences the loads under way for them. A write that the origin
-- is owed is also recorded. Answers with each one's version, or why it has none; and with the other
-- tables to clear.
local of, gives_up_at = open_table(argument(), argument()), tonumber(argument())
--- The highest version that the origin is known to have.
local newest_at_origin = tonumber(argument())

--- A write that its sender has given up on must not replace a later one. It only invalidates.
---@return "late"|"done"|"full"
local function judge_fitness()
  write_even_if_full()
  return now_us() > gives_up_at and 'late' or is_full and 'full' or 'done'
end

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

--- Whether the live value that is cached, or the lack of one, is what a conditional write wants.
---@param key string
---@param test string `none`, `any`, an entry's id or what `is_unchanged` takes, then now and the latest time of writing that is too old
---@return boolean
local function is_met(key, test)
  local wanted, now, too_old = test:match('^(%w+) (%d+) (%d+)$')
  if wanted:find('^was') then return is_unchanged(of, key, wanted) end
  local meta = judge(of, call('HGET', of.meta, key))
  local is_live = meta and meta.kind == 'value' and meta.freshness == 'live' and is_whole(of, key, meta)
    and tonumber(now) < tonumber(meta.deadline) and tonumber(too_old) < tonumber(meta.lifetime:match('^%d+'))
  if not is_live then return wanted == 'none' end
  return wanted == 'any' or wanted == meta.id
end

--- Logs the write, whose version is then `head`. With no `id`, it only removes.
---@param key string
---@param id string?
---@param line string
---@param value string|false
---@param keep string
local function apply(key, id, line, value, keep)
  log('write', of.name, 'entry', key, id)
  if id then replace_entry(of, key, head_digits .. ' ' .. line, value, keep) else remove_entry(of, key) end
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
  outdate(of, key)
  return 'done'
end

function actions.write(key)
  local id, line, value, keep = offer_argument()
  fence(of, key)
  apply(key, fitness == 'done' and id, line, value, keep)
  return fitness
end

function actions.write_if(key)
  local test, id, line, value, keep = argument(), offer_argument()
  if not is_met(key, test) then return 'unmet' end
  id = fitness == 'done' and id
  -- The very entry is replaced only to change its lifetime, which outdates no load.
  if not (id and test:find('^%x+ ')) then fence(of, key) end
  apply(key, id, line, value, keep)
  return fitness
end

function actions.write_intended(key)
  local intent, id, line, value, keep = argument(), offer_argument()
  local record = read_record(of, key)
  local outcome = fitness == 'done' and is_overtaken(key, intent, line) and 'superseded' or fitness
  fence(of, key)
  pass(record and record.version)
  apply(key, outcome == 'done' and id, line, value, keep)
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
  apply(key, fitness == 'done' and id, line, value, keep)
  if fitness ~= 'done' then return fitness end
  if waiting then
    save_record(of, key, head_digits .. ' ' .. write_id .. tail, payload)
  else
    add_write(of, key, record, head, write_id, columns, payload, 'due', now_ms())
  end
  return 'done'
end

local outcomes = {}

--- What plain writes leave to be done for all shards at once: the keys to fence, and the values that never expire.
local fences, fence_count, lasting_values, lasting_count = {}, 0, {}, 0

local function finish_plain_writes()
  if fence_count > 0 then redis.call('UNLINK', unpack(fences, 1, fence_count)) end
  if lasting_count > 0 then redis.call('MSET', unpack(lasting_values, 1, lasting_count)) end
  fence_count, lasting_count = 0, 0
end

--- One shard's arguments for `HSET`, `ZADD` and `ZREM`. Growing a table is dear, so these are used again.
local lines, brief, lasting = {}, {}, {}
local before_id, before_key = ' ' .. writer .. ' ', ' - ' .. of.name .. ' entry '

--- Does what `actions.write` would for values that have keys of their own, in few commands. No key comes twice.
---@param count integer
local function write_plainly(count)
  local values, claims, intents = named_for('value', of, ''), named_for('claims', of, ''), named_for('intents', of, '')
  local at, briefs, lastings, longest = arguments_taken, 0, 0, 0
  for index = 2, 2 * count, 2 do
    local key, keep, value = ARGV[at + 1], ARGV[at + 4], ARGV[at + 5]
    local record = head_digits .. before_id .. ARGV[at + 2] .. before_key .. key
    advance_head()
    append('write', record)
    outcomes[#outcomes + 1] = head
    fences[fence_count + 1], fences[fence_count + 2], fence_count = claims .. key, intents .. key, fence_count + 2
    lines[index - 1], lines[index], at = key, head_digits .. ' ' .. ARGV[at + 3], at + 5
    if keep == '-1' then
      lasting_values[lasting_count + 1], lasting_values[lasting_count + 2], lasting_count = values .. key, value, lasting_count + 2
      lasting[lastings + 1], lastings = key, lastings + 1
    else
      redis.call('SET', values .. key, value, 'PX', keep)
      keep = tonumber(keep)
      if keep > longest then longest = keep end
      if keep < LONGEST_SWEEP_PAUSE_MS then brief[briefs + 1], brief[briefs + 2], briefs = digits(now_ms() + keep), key, briefs + 2 end
    end
  end
  arguments_taken = at
  list_table(of)
  local has_meta_moved = write_shared(lastings > 0 and -1 or longest, 'HSET', of.meta, unpack(lines, 1, 2 * count))
  index_expiry(of, has_meta_moved, unpack(brief, 1, briefs))
  if lastings > 0 then call('ZREM', of.expiry, unpack(lasting, 1, lastings)) end
end

---@param count integer
local function refuse_plain_writes(count)
  for _ = 1, count do
    local key = argument()
    arguments_taken = arguments_taken + 4
    fence(of, key)
    apply(key)
    outcomes[#outcomes + 1] = { fitness, head }
  end
end

local heads = in_each_shard({ 'listeners:' .. of.cache, 'plan:' .. of.name }, function(values)
  fitness = fitness or judge_fitness()
  is_listed[move_table(of).meta] = values[3]
  local plain, others = tonumber(argument()), tonumber(argument())
  if fitness ~= 'done' then refuse_plain_writes(plain) elseif plain > 0 then write_plainly(plain) end
  if others > 0 then finish_plain_writes() end
  for _ = 1, others do
    local key = argument()
    local outcome = actions[argument()](key)
    outcomes[#outcomes + 1] = outcome == 'done' and head or { outcome, head }
  end
  note_outdated_by(of.name, of.cache, values[2], outdated)
end)
finish_plain_writes()
return { heads, { outcomes, outdated } }
