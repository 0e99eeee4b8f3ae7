-- For a script on the outbox that may outdate entries. The cache's other layouts may have them too.

---@param of Table
---@param answer any
---@return table
local function reply_with_outdated(of, answer)
  local has_logged = is_head_unsaved
  if has_logged then note_outdated_by(of.name, of.cache, call('HGET', state, 'listeners:' .. of.cache), outdated) end
  return reply({ answer, outdated })
end

--- Any other cached copy was loaded from the origin, perhaps while that had another value. A list's may
--- be in a node's memory alone.
---@param of Table
---@param key string
---@param record Record
local function outdate_all_but_own(of, key, record)
  if not own_entry(of, key, record) then return outdate(of, key) end
  fence(of, key)
  log('write', of.name, 'entry', key, record.id)
end
