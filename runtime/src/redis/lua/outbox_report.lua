-- Ends a flush's hold on some records. Only the version that the origin confirmed is settled.
local FAILURES_BEFORE_ASIDE = 3
local FIRST_PAUSE_MS, LONGEST_PAUSE_MS = 100, 30000

local of = open_table(argument(), argument())
local check_after, count, now = tonumber(argument()), tonumber(argument()), now_ms()
write_even_if_full()

--- Any other copy was loaded from the origin, perhaps while that had an older write. A list's may be
--- in a node's memory alone.
---@param key string
---@param record Record
local function outdate_all_but_own(key, record)
  if not own_entry(of, key, record) then return outdate(of, key) end
  fence(of, key)
  log('write', of.name, 'entry', key, record.id)
end

local function report_next()
  local key, holder, version, outcome, note = argument(), argument(), tonumber(argument()), argument(), argument()
  local record = read_record(of, key)
  if not record then return end

  if record.holder ~= holder then
    -- This flush stalled, and its write may have landed after a later one. The record is flushed
    -- again, under a version that no flush under way can settle. After a loss it may be the older one.
    if (outcome == 'written' or outcome == 'uncertain') and record.version >= version then
      record.version, record.is_suspect = record.version + 1, true
      place_record(of, key, record, 'due', now)
    end
    return
  end

  record.holder, record.held_until = nil, nil
  if outcome == 'uncertain' then record.is_suspect = true end
  if outcome == 'written' then record.flushed = digits(version) end
  if record.version ~= version then
    place_record(of, key, record, 'due', now)
  elseif outcome == 'written' or outcome == 'checked' then
    if outcome == 'written' and record.is_suspect then outdate_all_but_own(key, record) end
    -- What was read back after a suspect flush may already be the older write, and so proves nothing.
    -- The first reconciliation therefore writes again. The second compares, and ends the suspicion.
    local was_compared = record.lane == 'settled' and (record.note or '') ~= ''
    record.note = record.is_suspect and record.lane ~= 'settled' and '' or note
    record.is_suspect = not was_compared and record.is_suspect or nil
    record.failures, record.earlier = nil, nil
    place_record(of, key, record, 'settled', now + check_after)
  elseif outcome == 'unneeded' then
    drop_record(of, key, record)
  elseif outcome == 'untried' then
    place_record(of, key, record, record.lane, record.lane == 'settled' and now + check_after or now)
  elseif outcome == 'in-bad-batch' then
    place_record(of, key, record, 'retry', now)
  else
    record.note, record.failures = note, (record.failures or 0) + 1
    -- An origin that was only down gets the batch again. Any fault that lasts may be one row's.
    local lane = record.lane == 'due' and outcome == 'failed' and record.failures == 1 and 'due' or 'retry'
    if outcome == 'refused' and record.failures >= FAILURES_BEFORE_ASIDE then lane = 'aside' end
    place_record(of, key, record, lane, now + math.min(FIRST_PAUSE_MS * 2 ^ record.failures, LONGEST_PAUSE_MS))
  end
end

for _ = 1, count do report_next() end
return reply_with_outdated(of, 0)
