-- For a script on the outbox that may outdate entries. The cache's other layouts may have them too.

---@param of Table
---@param answer any
---@return table
local function reply_with_outdated(of, answer)
  local has_logged = is_head_unsaved
  if has_logged then note_outdated_by(of.name, of.cache, call('HGET', state, 'listeners:' .. of.cache), outdated) end
  return reply({ answer, outdated })
end
