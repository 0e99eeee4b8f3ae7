-- Answers with the epoch of a shard's records.
return reply(epoch_of(open_table(argument(), argument())))
