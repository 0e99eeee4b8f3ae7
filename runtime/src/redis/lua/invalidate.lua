-- Invalidates one entry or, in constant time, a region. Answers with the other tables to clear.
local of = open_table(argument(), argument())
local selects, target, strength = argument(), argument(), argument()
local is_change = argument() == '1'

write_even_if_full()
log(strength, 'subject', of.name, selects, target)

---@param subject string
---@param region string
local function cut_off(subject, region)
  local field = cutoff_field(subject, region)
  local hard = strength == 'hard' and head or math.min(head, (parse_cutoff(redis.call('HGET', state, field))))
  redis.call('HSET', state, field, digits(hard) .. ' ' .. digits(head), 'last-cut', head)
end

if selects == 'region' and target:find('^tag:') then
  -- A whole list has the tag `*`, which stands for those of all its rows.
  for _, scope in ipairs({ of.name, 'global' }) do
    cut_off(scope, target)
    cut_off(scope, 'tag:*')
  end
elseif selects == 'region' then
  cut_off(of.name, target)
  if target ~= 'all' then forget_list(of, target:sub(#'keys:' + 1)) end
else
  fence(of, target)
  local meta = strength == 'soft' and parse_meta(call('HGET', of.meta, target))
  if meta then
    meta.freshness = 'soft'
    redis.call('HSET', of.meta, target, format_meta(meta))
  else
    remove_entry(of, target)
  end
end
return reply(is_change and others_outdated_by(of.name) or {})
