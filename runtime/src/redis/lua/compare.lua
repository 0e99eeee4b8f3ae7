-- Compares a node's copies with their entries, by digest. Answers for each: `same`, `changed`, or
-- `vanished` if a whole key is gone, as after an eviction.
local of = open_table(argument(), argument())

---@param key string
---@param set string
---@return boolean whether the Redis key that would hold its value exists
local function has_place(key, set)
  local plan, place = locate(of, key)
  return redis.call('EXISTS', plan == 'sets' and place .. set or place) == 1
end

---@param key string
---@param id string
---@param digest string the SHA-1 of its value, the name of its set, or nothing for an absence
---@return "same"|"changed"|"vanished"
local function compare(key, id, digest)
  local line = call('HGET', of.meta, key)
  local meta = judge(of, line)
  if line and not (meta and meta.id == id) then return 'changed' end
  if digest ~= '' then
    local value = read_value(of, key)
    if not value then return has_place(key, digest) and 'changed' or 'vanished' end
    if (of.form == 'sets' and value or redis.sha1hex(value)) ~= digest then return 'changed' end
  end
  return line and 'same' or 'vanished'
end

local answers = {}
for key in argument do answers[#answers + 1] = compare(key, argument(), argument()) end
return reply(answers)
