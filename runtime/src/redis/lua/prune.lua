-- For a Redis that evicts. It evicts values, and would go on keeping their lines in `meta` and the whole log,
-- as those are always in use. Takes the keys that may have gone, and answers whether a sweep is needed.

--- Followers get this long to read a record.
local SHORTEST_HISTORY_US = 250000
--- The log may have a record in each shard for this many keys.
local KEYS_PER_RECORD = 32

write_even_if_full()
local needs_sweep = false
for name in argument do
  local table_name, key = argument(), argument()
  if redis.call('EXISTS', name) == 0 then
    local meta = named('meta', table_name)
    if name:find(root .. 'value:', 1, true) ~= 1 then
      -- Only a sweep can find a partition's lines.
      needs_sweep = true
    elseif (call('HGET', meta, key) or ''):find('^%d+ %l+ value ') then
      redis.call('HDEL', meta, key)
      call('ZREM', named('expiry', table_name), key)
    end
  end
end
if needs_sweep then redis.call('HSET', state, 'sweep-wanted', 1) end

local excess = call('XLEN', log_key) - math.max(MIN_LOG_LENGTH, math.floor(redis.call('DBSIZE') / KEYS_PER_RECORD))
if excess > 0 then redis.call('XTRIM', log_key, 'MINID', '~', digits(now_us() - SHORTEST_HISTORY_US), 'LIMIT', excess) end
return reply(needs_sweep and 1 or 0)
