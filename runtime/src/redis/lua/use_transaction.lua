-- Opens a transaction or gives it more time, checks its marks, and adds to it.
local key = named('transaction', argument())
local now, deadline, kept = tonumber(argument()), argument(), argument()
local max_count, max_size = tonumber(argument()), tonumber(argument())

---@return string[] the next arguments, which their number precedes
local function list_argument()
  local list = {}
  for index = 1, tonumber(argument()) do list[index] = argument() end
  return list
end
local unless, marks, operations = list_argument(), list_argument(), list_argument()

local before = call('HMGET', key, 'deadline', 'count', 'size')
local count, size = tonumber(before[2]) or 0, tonumber(before[3]) or 0
if before[1] and now >= tonumber(before[1]) then return reply('expired') end
for _, mark in ipairs(unless) do
  if redis.call('HEXISTS', key, 'mark:' .. mark) == 1 then return reply('changed') end
end
for _, operation in ipairs(operations) do size = size + #operation end
if count + #operations > max_count or size > max_size then return reply('full') end

if not has_room() then
  if operations[1] or marks[1] then return reply('redis-full') end
  if not before[1] then return reply('open') end
  write_even_if_full()
end
for _, mark in ipairs(marks) do redis.call('HSET', key, 'mark:' .. mark, 1) end
for index, operation in ipairs(operations) do redis.call('HSET', key, 'operation:' .. count + index, operation) end
redis.call('HSET', key, 'deadline', deadline, 'count', count + #operations, 'size', size)
redis.call('PEXPIRE', key, kept)
return reply('open')
