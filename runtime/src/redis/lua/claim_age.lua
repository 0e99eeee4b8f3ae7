-- For how many microseconds a claim has stood, if it does.
local of, key, claim = open_table(argument(), argument()), argument(), argument()
local began = tonumber((call('HGET', claims_key(of, key), claim) or ''):match('^%d+ (%d+)$'))
return reply(began and math.max(0, now_us() - began) or false)
