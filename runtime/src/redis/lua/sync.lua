-- Checks a shard before a node trusts it, and answers with Redis's time.

-- Also fails on a replica.
write_even_if_full()

-- Rolled back and then written to by a node that knew no better, the log skips what the caller saw.
local following = call('XRANGE', log_key, '(' .. digits(known) .. '-0', '+', 'COUNT', 1)[1]
local has_forked = following and floor <= known and (tonumber(following[2][2]:match('^%d+')) or 0) < known

if has_forked then reset() end
return reply(now_us())
