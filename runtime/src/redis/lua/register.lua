-- Lists tables as listeners of caches. Answers with those that may have missed a change, and goes on
-- doing so until the caller says that it has emptied them.
local RENEWAL_SECONDS = 5

local has_emptied = argument() == '1'

write_even_if_full()
local now = math.floor(now_ms() / 1000)
for name in argument do
  local source = argument()
  local listeners = parse_listeners(redis.call('HGET', state, 'listeners:' .. source))
  local seen = listeners[name]
  listeners[name] = nil
  local is_current = not next(listeners) or (seen and (seen > 0 or has_emptied))
  if not is_current then outdated[#outdated + 1] = name end
  listeners[name] = is_current and now or -now
  -- Of many nodes, the first in each few seconds renews it.
  if not (seen and seen <= now and now - seen < RENEWAL_SECONDS) then write_listeners(source, listeners) end
end
return reply(outdated)
