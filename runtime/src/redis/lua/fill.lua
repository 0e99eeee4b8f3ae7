-- Ends a load. Its result replaces or removes the entry, unless a change has overtaken it.
local of, key = open_table(argument(), argument()), argument()
local claim, is_announced, regions, test = argument(), argument() == '1', argument(), argument()
local id, line, value, keep = offer_argument()

local claims = claims_key(of, key)
local stamp, began = (call('HGET', claims, claim) or ''):match('^(%d+) (%d+)$')
if not stamp then return reply('unclaimed') end
stamp, began = tonumber(stamp), tonumber(began)
-- The claim stands, so that the loader can decide again.
if test ~= '' and not is_unchanged(of, key, test:match('^%w+')) then return reply('unmet') end

local fits = has_room()
redis.call('HDEL', claims, claim)
is_announced = redis.call('HDEL', claims, 'waiting') == 1 or is_announced

local forgotten = tonumber(redis.call('HGET', state, 'forgotten')) or 0
if stamp < forgotten or cut_since(of, regions, stamp) then
  if is_announced then log('release', of.name, 'entry', key, nil, claim) end
  return reply('superseded')
end

-- A slower load that began earlier must not replace this one.
local rivals = redis.call('HGETALL', claims)
for index = 1, #rivals, 2 do
  if (tonumber(rivals[index + 1]:match('%d+$')) or 0) <= began then redis.call('HDEL', claims, rivals[index]) end
end

-- With no entry to replace and nobody waiting, no other node needs to hear of it.
local replaces = remove_entry(of, key)
if replaces and key:sub(-#LIST) ~= LIST then forget_list(of, key) end
if replaces or is_announced then log('fill', of.name, 'entry', key, id, claim) end
if id and fits then store_entry(of, key, digits(stamp) .. ' ' .. line, value, keep) end
return reply(fits and 'done' or 'full')
