-- Tests some entries, of any tables. If all pass, it replaces or removes some. Answers `unmet`, or as
-- `judge_fitness` does; and with the other tables to clear.
local gives_up_at = tonumber(argument())

--- The writes of each shard.
---@type { of: Table, key: string, id: string?, line: string, value: string|false, keep: string }[][]
local writes = {}
local are_met, has_writes = true, false

local heads = in_each_shard({}, function(_, shard)
  writes[shard] = {}
  for _ = 1, tonumber(argument()) do
    local of, key, test = open_table(argument(), argument()), argument(), argument()
    are_met = are_met and (test == '' or is_met(of, key, test))
    if argument() == 'write' then
      local id, line, value, keep = offer_argument()
      table.insert(writes[shard], { of = of, key = key, id = id, line = line, value = value, keep = keep })
      has_writes = true
    end
  end
end)
if not (are_met and has_writes) then return { heads, { are_met and 'done' or 'unmet', {} } } end

---@type "late"|"done"|"full"|nil
local fitness

heads = in_each_shard({}, function(_, shard)
  fitness = fitness or judge_fitness(gives_up_at)
  for _, write in ipairs(writes[shard]) do
    local of = write.of
    fence(of, write.key)
    apply(of, write.key, fitness == 'done' and write.id, write.line, write.value, write.keep)
    note_outdated_by(of.name, of.cache, call('HGET', state, 'listeners:' .. of.cache), outdated)
  end
end)
return { heads, { fitness, outdated } }
