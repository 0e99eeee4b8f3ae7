-- Renews or releases a claim, and answers whether it still stood.
local of, key = open_table(argument(), argument()), argument()
local claim, action, lifetime, is_announced = argument(), argument(), argument(), argument() == '1'
local longest_ms = tonumber(argument())

local claims = claims_key(of, key)
local began = tonumber((call('HGET', claims, claim) or ''):match('%d+$'))
if not began then return reply(0) end
if action == 'renew' then
  if now_ms() - began / 1000 >= longest_ms then return reply(0) end
  redis.call('PEXPIRE', claims, lifetime)
else
  redis.call('HDEL', claims, claim)
  is_announced = redis.call('HDEL', claims, 'waiting') == 1 or is_announced
end
if is_announced then log(action, of.name, 'entry', key, nil, claim) end
return reply(1)
