-- Replaces or removes an entry, and fences the loads under way for it. With a payload, the write is
-- also recorded as one that the origin is owed.
local of, key = open_table(argument(), argument()), argument()
local gives_up_at, intent = tonumber(argument()), argument()
local payload, id, columns, max_unflushed = argument(), argument(), argument(), tonumber(argument())
local meta, keep, value = parse_meta(argument()), tonumber(argument()), argument()

local record = read_record(of, key)
if payload ~= '' and (not record or record.lane == 'settled') and count_unflushed(of) >= max_unflushed then
  return reply({ 'backlog', {} })
end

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
-- Its serial is its version, which must pass the record's even if the clock has gone back.
known = math.max(known, record and record.version or 0)
log('write', 'subject', of.name, 'entry', key, 'id', meta and meta.id or '')
if meta then
  meta.stamp = head
  store_entry(of, key, meta, value, keep)
end
if payload ~= '' and outcome == 'done' then
  add_record(of, key, head, id, payload, 'due', now_ms(), columns ~= '' and columns or nil)
elseif record and intent ~= '' then
  -- The cache no longer writes behind, and the origin now has something newer.
  drop_record(of, key, record)
end
return reply({ outcome, others_outdated_by(of.name) })
