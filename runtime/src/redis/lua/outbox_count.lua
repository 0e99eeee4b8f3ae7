-- Answers with the sizes of each shard's lanes.
local of, sizes = open_table(argument(), argument()), {}

local heads = in_each_shard({}, function(_, index) sizes[index] = repair_lanes(move_table(of)) end)
return { heads, sizes }
