-- Invalidates one entry or, in constant time, a region. Answers with the other tables to clear.
local of = open_table(argument(), argument())
local selects, target, strength = argument(), argument(), argument()
local is_change, is_echo = argument() == '1', argument()

write_even_if_full()
log(strength, 'subject', of.name, selects, target, 'echo', is_echo)

---@param subject string
local function cut_off(subject)
  local field = cutoff_field(subject, target)
  local hard = strength == 'hard' and head or math.min(head, (parse_cutoff(redis.call('HGET', state, field))))
  redis.call('HSET', state, field, digits(hard) .. ' ' .. digits(head), 'last-cut', head)
end

if selects == 'region' then
  cut_off(of.name)
  if target:find('^tag:') then cut_off('global') end
else
  redis.call('UNLINK', claims_key(of, target))
  local meta = strength == 'soft' and parse_meta(call('HGET', of.meta, target))
  if meta then
    meta.freshness = 'soft'
    redis.call('HSET', of.meta, target, format_meta(meta))
  else
    remove_entry(of, target)
  end
end
return reply(is_change and others_outdated_by(of.name) or {})
