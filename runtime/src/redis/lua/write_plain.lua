-- Does what `write.lua` would for many values that have keys of their own, and answers alike.
--
-- Passing text through Lua is most of a write's cost. So the caller has set the values, and deleted
-- the claims and intents, in the same transaction. This writes their lines and logs them.
local of, gives_up_at = open_table(argument(), argument()), tonumber(argument())
local is_late, outcomes = now_us() > gives_up_at, {}

--- One shard's arguments for `HSET`, `ZADD` and `ZREM`. Growing a table is dear, so these are used again.
local lines, brief, lasting = {}, {}, {}
local before_id, before_key = ' ' .. writer .. ' ', ' - ' .. of.name .. ' entry '

---@param count integer
local function write_all(count)
  local at, briefs, lastings, longest = arguments_taken, 0, 0, 0
  for index = 2, 2 * count, 2 do
    local key, keep = ARGV[at + 1], tonumber(ARGV[at + 4])
    local record = head_digits .. before_id .. ARGV[at + 2] .. before_key .. key
    advance_head()
    append('write', record)
    outcomes[#outcomes + 1] = head
    lines[index - 1], lines[index], at = key, head_digits .. ' ' .. ARGV[at + 3], at + 4
    if keep > longest then longest = keep end
    if keep < 0 then
      lasting[lastings + 1], lastings = key, lastings + 1
    elseif keep < LONGEST_SWEEP_PAUSE_MS then
      brief[briefs + 1], brief[briefs + 2], briefs = digits(now_ms() + keep), key, briefs + 2
    end
  end
  arguments_taken = at
  list_table(of)
  local has_meta_moved = write_shared(lastings > 0 and -1 or longest, 'HSET', of.meta, unpack(lines, 1, 2 * count))
  index_expiry(of, has_meta_moved, unpack(brief, 1, briefs))
  if lastings > 0 then call('ZREM', of.expiry, unpack(lasting, 1, lastings)) end
end

---@param count integer
local function remove_all(count)
  for _ = 1, count do
    local key = argument()
    arguments_taken = arguments_taken + 3
    log('write', of.name, 'entry', key)
    remove_entry(of, key)
    outcomes[#outcomes + 1] = { 'late', head }
  end
end

local heads = in_each_shard({ 'listeners:' .. of.cache, 'plan:' .. of.name }, function(values)
  is_listed[move_table(of).meta] = values[3]
  local count = tonumber(argument())
  if is_late then remove_all(count) else write_all(count) end
  note_outdated_by(of.name, of.cache, values[2], outdated)
end)
return { heads, { outcomes, outdated } }
