-- Carries out some orders. Each invalidates one entry or, in constant time, a region. Answers for each
-- with the other tables to clear.

--- A full Redis takes no new cut-off in a `state` with more fields than this.
local MAX_FIELDS_IF_FULL = 256

---@class Order
---@field subject string a table or, for tags, a scope
---@field plan string
---@field selects "entry"|"region"|"every-tag"
---@field target string
---@field strength "hard"|"soft"
---@field writer string
---@field shard integer? among KEYS, if it is for one alone
---@field source string? the cache whose data has changed
---@field listing integer? where that one's listeners are among the values of `state`
---@field is_tag boolean
---@field fields string[] of its cut-offs
---@field outdated string[]

---@type Order[], string[]
local orders, listings = {}, {}
for index = 1, tonumber(argument()) do
  local order = { subject = argument(), plan = argument(), selects = argument(), target = argument(),
    strength = argument(), writer = argument() == '1' and writer or '0', shard = tonumber(argument()), outdated = {} }
  if argument() == '1' then
    order.source = order.subject:match('^(.*):')
    listings[#listings + 1] = 'listeners:' .. order.source
    order.listing = #listings + 1
  end
  order.is_tag = order.selects == 'region' and order.target:find('^tag:')
  order.fields = { cutoff_field(order.subject, order.target) }
  if order.is_tag then
    -- `*` stands for every tag: a whole list has it, and a read asks for it before it knows an entry's own.
    order.fields = { order.fields[1], cutoff_field('global', order.target),
      cutoff_field(order.subject, 'tag:*'), cutoff_field('global', 'tag:*') }
  end
  orders[index] = order
end

--- This shard's new cut-offs, by field.
---@type table<string, string>
local cuts

---@param fields string[]
---@param strength "hard"|"soft"
local function cut_off(fields, strength)
  local hard = strength == 'hard' and head_digits .. ' ' .. head_digits
  for _, field in ipairs(fields) do
    cuts[field] = hard
      or digits(math.min(head, (parse_cutoff(cuts[field] or redis.call('HGET', state, field))))) .. ' ' .. head_digits
  end
  cuts['last-cut'] = head_digits
end

--- Covers whatever any tag of this scope could: its tables, the global ones, and every load under way.
---@param order Order
local function cut_off_scope(order)
  local fields = {}
  for _, name in ipairs(words(redis.call('HGET', state, 'tables'))) do
    local scope = name:match('^[^:]+')
    if scope == order.subject or scope == 'global' then fields[#fields + 1] = cutoff_field(name, 'all') end
  end
  cut_off(fields, order.strength)
  cuts.forgotten = head_digits
end

---@param order Order
local function invalidate_region(order)
  local is_crowded = is_full and redis.call('HLEN', state) > MAX_FIELDS_IF_FULL
  if is_crowded and order.is_tag then return cut_off_scope(order) end
  cut_off(is_crowded and { cutoff_field(order.subject, 'all') } or order.fields, order.strength)
  if order.target:find('^keys:') then forget_list(open_table(order.subject, order.plan), order.target:sub(#'keys:' + 1)) end
end

---@param order Order
local function invalidate_entry(order)
  local of = open_table(order.subject, order.plan)
  fence(of, order.target)
  local meta = order.strength == 'soft' and parse_meta(call('HGET', of.meta, order.target))
  if meta then
    meta.freshness = 'soft'
    redis.call('HSET', of.meta, order.target, format_meta(meta))
  else
    remove_entry(of, order.target)
  end
end

---@param order Order
local function carry_out(order)
  writer = order.writer
  if order.selects == 'every-tag' then
    -- The log has no word for that, so nodes empty their memory.
    log('reset')
    return cut_off_scope(order)
  end
  log(order.strength, order.subject, order.selects, order.target)
  if order.selects == 'region' then invalidate_region(order) else invalidate_entry(order) end
end

local heads = in_each_shard(listings, function(values, index)
  if index == 1 then write_even_if_full() end
  cuts = {}
  for _, order in ipairs(orders) do
    if (order.shard or index) == index then
      carry_out(order)
      if order.source then note_outdated_by(order.subject, order.source, values[order.listing], order.outdated) end
    end
  end
  local saved = {}
  for field, cutoff in pairs(cuts) do saved[#saved + 1], saved[#saved + 2] = field, cutoff end
  if saved[1] then redis.call('HSET', state, unpack(saved)) end
end)

local answers = {}
for index, order in ipairs(orders) do answers[index] = order.outdated end
return { heads, answers }
