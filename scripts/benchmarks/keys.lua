-- For wrk: asks for each of a number of keys in turn, and prints the result as JSON.

---@type string[]
local requests = {}
local turn = 0

---@param arguments string[] the path up to the key, the number of keys, and perhaps a body to PUT
function init(arguments)
  for key = 1, tonumber(arguments[2]) do
    requests[key] = wrk.format(arguments[3] and "PUT" or "GET", arguments[1] .. (key - 1), nil, arguments[3])
  end
end

---@return string
function request()
  turn = turn % #requests + 1
  return requests[turn]
end

---@param summary table
---@param latency table
function done(summary, latency)
  local errors = 0
  for _, count in pairs(summary.errors) do errors = errors + count end
  print(string.format('{"requests": %d, "seconds": %f, "errors": %d, "p99_ms": %f}',
    summary.requests, summary.duration / 1e6, errors, latency:percentile(99) / 1e3))
end
