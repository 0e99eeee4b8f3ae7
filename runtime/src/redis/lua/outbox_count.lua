-- Answers with how many records a lane has.
local of, lane = open_table(argument(), argument()), argument()

repair_lanes(of)
return reply(call('ZCARD', outbox_key(of, lane)))
