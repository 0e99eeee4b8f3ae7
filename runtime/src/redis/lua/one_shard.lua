-- For a script that runs in one shard. It replies {the shard's newest serial, its own answer}.
enter_shard(1, call('GET', root .. 'head' .. tag), call('HGET', KEYS[1], 'floor'))

---@param answer any
---@return table
local function reply(answer)
  if is_head_unsaved then redis.call('SET', head_key, head_digits) end
  return { head, answer }
end
