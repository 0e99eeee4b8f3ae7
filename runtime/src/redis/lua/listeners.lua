-- The tables that a change to a cache outdates: its other layouts, and its dependents.
--
-- Each is listed with the second at which a node last registered it. That is negative if it is
-- listed only because it made a change, so that it may have missed others' before.

local REGISTRATION_SECONDS = 30

---@param listing string|false
---@return table<string, integer>
local function parse_listeners(listing)
  local is_json, listeners = pcall(cjson.decode, listing or '{}')
  return is_json and type(listeners) == 'table' and listeners or {}
end

---@param source string a scope and a cache's name
---@param listeners table<string, integer>
local function write_listeners(source, listeners)
  redis.call('HSET', state, 'listeners:' .. source, cjson.encode(listeners))
end

--- The other tables that this script's changes outdate, in any shard. One may be named twice.
---@type string[]
local outdated = {}

--- For each such list, the last listing that needed no change. A script's shards mostly have the same.
---@type table<string[], string|false>
local settled_listings = {}

--- Adds to a list the listeners of a table that has changed. One that no node renews is added a last time.
---@param name string
---@param source string its name without the layout
---@param listing string|false
---@param outdated string[]
local function note_outdated_by(name, source, listing, outdated)
  if listing == settled_listings[outdated] then return end
  local listeners, now = parse_listeners(listing), math.floor(now_ms() / 1000)
  local has_changed = not listeners[name]
  listeners[name] = listeners[name] or -now
  for other, seen in pairs(listeners) do
    if other ~= name then
      outdated[#outdated + 1] = other
      if math.abs(seen) + REGISTRATION_SECONDS < now then
        listeners[other], has_changed = nil, true
      end
    end
  end
  if has_changed then write_listeners(source, listeners) else settled_listings[outdated] = listing end
end
