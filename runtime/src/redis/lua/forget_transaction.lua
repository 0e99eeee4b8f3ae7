-- Removes a transaction.
return reply(redis.call('UNLINK', named('transaction', argument())))
