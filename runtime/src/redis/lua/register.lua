-- Lists tables as listeners of caches. Answers with those that may have missed a change.
write_even_if_full()
local now, outdated = math.floor(now_ms() / 1000), {}
for name in argument do
  local source = argument()
  local listeners = read_listeners(source)
  local was_registered = (listeners[name] or 0) > 0
  listeners[name] = nil
  if not was_registered and next(listeners) then outdated[#outdated + 1] = name end
  listeners[name] = now
  write_listeners(source, listeners)
end
return reply(outdated)
