-- The tables that a change to a cache outdates: its other layouts, and its dependents.
--
-- Each is listed with the second at which a node last registered it. That is negative if it is
-- listed only because it made a change, so that it may have missed others' before.

local REGISTRATION_SECONDS = 30

---@param source string a scope and a cache's name
---@return string|false
local function read_listing(source) return redis.call('HGET', state, 'listeners:' .. source) end

---@param listing string|false
---@return table<string, integer>
local function parse_listeners(listing)
  local is_json, listeners = pcall(cjson.decode, listing or '{}')
  return is_json and type(listeners) == 'table' and listeners or {}
end

---@param source string
---@param listeners table<string, integer>
local function write_listeners(source, listeners)
  redis.call('HSET', state, 'listeners:' .. source, cjson.encode(listeners))
end

--- The last listing that needed no change, and the answer to it. A script's shards mostly have the same.
---@type string|false|nil, string[]
local settled_listing, settled_others

--- The other tables that a change in this one outdates. One that no node renews is named a last time.
---@param name string
---@param source string its name without the layout
---@param listing string|false
---@return string[]
local function others_outdated_by(name, source, listing)
  if listing == settled_listing then return settled_others end
  local listeners, others, now = parse_listeners(listing), {}, math.floor(now_ms() / 1000)
  local has_changed = not listeners[name]
  listeners[name] = listeners[name] or -now
  for other, seen in pairs(listeners) do
    if other ~= name then
      others[#others + 1] = other
      if math.abs(seen) + REGISTRATION_SECONDS < now then
        listeners[other], has_changed = nil, true
      end
    end
  end
  if has_changed then
    write_listeners(source, listeners)
  else
    settled_listing, settled_others = listing, others
  end
  return others
end
