-- Replaces or removes an entry, and fences the loads under way for it.
local of, key = open_table(argument(), argument()), argument()
local gives_up_at, intent = tonumber(argument()), argument()
local meta, keep, value = parse_meta(argument()), tonumber(argument()), argument()

-- A write that its sender has given up on must not replace a later one. It only invalidates.
local outcome = now_us() > gives_up_at and 'late' or has_room() and 'done' or 'full'
if outcome == 'done' and intent ~= '' then
  local began = tonumber(call('HGET', intents_key(of, key), intent))
  local forgotten = tonumber(redis.call('HGET', state, 'forgotten')) or 0
  if not began or began < forgotten or (meta and cut_since(of.name, meta.regions, began)) then outcome = 'superseded' end
end
if outcome ~= 'done' then meta = nil end

fence(of, key)
remove_entry(of, key)
log('write', 'subject', of.name, 'entry', key, 'id', meta and meta.id or '')
if meta then
  meta.stamp = head
  store_entry(of, key, meta, value, keep)
end
return reply({ outcome, others_outdated_by(of.name) })
