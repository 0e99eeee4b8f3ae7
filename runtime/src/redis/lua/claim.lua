-- Registers a load, unless an entry has arrived or, for an exclusive claim, another load is under way.
local of, key = open_table(argument(), argument()), argument()
local claim, lifetime, regions = argument(), argument(), argument()
local is_exclusive, takes_entry, seen = argument() == '1', argument() == '1', argument()

local entry = takes_entry and read_entry(of, key, seen)
if entry then return reply({ 'found', entry }) end
if not has_room() then return reply({ 'full', false }) end

local claims = claims_key(of, key)
if is_exclusive then
  for _, rival in ipairs(call('HVALS', claims)) do
    local stamp = tonumber(rival:match('^%d+'))
    if stamp and not cut_since(of, regions, stamp) then
      redis.call('HSET', claims, 'waiting', 'yes')
      if redis.call('PTTL', claims) < 0 then redis.call('PEXPIRE', claims, lifetime) end
      return reply({ 'busy', false })
    end
  end
end
call('HSET', claims, claim, head_digits .. ' ' .. digits(now_us()))
redis.call('PEXPIRE', claims, lifetime)
return reply({ 'granted', false })
