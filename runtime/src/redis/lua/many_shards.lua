-- For a script that serves all the shards on a server, as starting one costs Redis about as much as a
-- write. It replies {each shard's newest serial, its own answer}.

--- Does the work in each shard, and gives it the values of some fields of `state`.
---@param fields string[]
---@param work fun(values: (string|false)[], index: integer) `values` begins with the floor
---@return integer[] heads
local function in_each_shard(fields, work)
  local heads, unsaved = {}, {}
  for index = 1, SHARDS do heads[index] = root .. 'head' .. tag_of(index) end
  heads = redis.call('MGET', unpack(heads))
  for index = 1, SHARDS do
    local values = call('HMGET', KEYS[index], 'floor', unpack(fields))
    if enter_shard(index, heads[index], values[1]) then values = redis.call('HMGET', state, 'floor', unpack(fields)) end
    work(values, index)
    heads[index] = head
    if is_head_unsaved then unsaved[#unsaved + 1], unsaved[#unsaved + 2] = head_key, head_digits end
  end
  if unsaved[1] then redis.call('MSET', unpack(unsaved)) end
  return heads
end
