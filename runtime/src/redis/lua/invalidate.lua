-- Invalidates one entry or, in constant time, a region. Answers with the other tables to clear.
local name, plan = argument(), argument()
local selects, target, strength = argument(), argument(), argument()
local is_change, source = argument() == '1', name:match('^(.*):')

---@param subject string
---@param region string
local function cut_off(subject, region)
  local field = cutoff_field(subject, region)
  local hard = strength == 'hard' and head or math.min(head, (parse_cutoff(redis.call('HGET', state, field))))
  redis.call('HSET', state, field, digits(hard) .. ' ' .. head_digits, 'last-cut', head_digits)
end

local function invalidate_region()
  if target:find('^tag:') then
    -- A whole list has the tag `*`, which stands for those of all its rows.
    for _, scope in ipairs({ name, 'global' }) do
      cut_off(scope, target)
      cut_off(scope, 'tag:*')
    end
  else
    cut_off(name, target)
    if target ~= 'all' then forget_list(open_table(name, plan), target:sub(#'keys:' + 1)) end
  end
end

local function invalidate_entry()
  local of = open_table(name, plan)
  fence(of, target)
  local meta = strength == 'soft' and parse_meta(call('HGET', of.meta, target))
  if meta then
    meta.freshness = 'soft'
    redis.call('HSET', of.meta, target, format_meta(meta))
  else
    remove_entry(of, target)
  end
end

write_even_if_full()
local heads = in_each_shard({ is_change and 'listeners:' .. source or nil }, function(listing)
  log(strength, name, selects, target)
  if selects == 'region' then invalidate_region() else invalidate_entry() end
  if is_change then note_outdated_by(name, source, listing) end
end)
return { heads, outdated }
