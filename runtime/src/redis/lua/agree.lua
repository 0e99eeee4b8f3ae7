-- Answers how many shards a namespace has. An empty one gets as many as the caller wants.
--
-- KEYS  where the number is kept, and the first `state` of the usual shards, for which it is not
-- ARGV  the number that the caller wants, and the usual one
local wanted, usual = tonumber(ARGV[1]), tonumber(ARGV[2])

local count = tonumber(redis.pcall('GET', KEYS[1])) or (redis.call('EXISTS', KEYS[2]) == 1 and usual)
if count then return count end
if wanted ~= usual then
  -- Lets a full Redis take it.
  redis.call('UNLINK', KEYS[1])
  redis.call('SET', KEYS[1], wanted)
end
return wanted
