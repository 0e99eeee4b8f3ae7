-- Keeps the highest serial that an application has posted for a table.
local field, serial = 'serial:' .. argument(), argument()

local last = redis.call('HGET', state, field)
if serial and (not last or serial > last) then
  write_even_if_full()
  redis.call('HSET', state, field, serial)
  last = serial
end
return reply(last)
