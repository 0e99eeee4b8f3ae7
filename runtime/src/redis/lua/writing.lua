-- What the scripts that write entries share.

--- A write that its sender has given up on must not replace a later one. It only invalidates.
---@param gives_up_at integer
---@return "late"|"done"|"full"
local function judge_fitness(gives_up_at)
  write_even_if_full()
  return now_us() > gives_up_at and 'late' or is_full and 'full' or 'done'
end

--- Whether the live value that is cached, or the lack of one, is what a conditional write wants.
---@param of Table
---@param key string
---@param test string `none`, `any`, an entry's id or what `is_unchanged` takes, then now and the latest time of writing that is too old
---@return boolean
local function is_met(of, key, test)
  local wanted, now, too_old = test:match('^(%w+) (%d+) (%d+)$')
  if wanted:find('^was') then return is_unchanged(of, key, wanted) end
  local meta = judge(of, call('HGET', of.meta, key))
  local is_live = meta and meta.kind == 'value' and meta.freshness == 'live' and is_whole(of, key, meta)
    and tonumber(now) < tonumber(meta.deadline) and tonumber(too_old) < tonumber(meta.lifetime:match('^%d+'))
  if not is_live then return wanted == 'none' end
  return wanted == 'any' or wanted == meta.id
end

--- Logs the write, whose version is then `head`. With no `id`, it only removes.
---@param of Table
---@param key string
---@param id string?
---@param line string
---@param value string|false
---@param keep string
local function apply(of, key, id, line, value, keep)
  log('write', of.name, 'entry', key, id)
  if id then replace_entry(of, key, head_digits .. ' ' .. line, value, keep) else remove_entry(of, key) end
end
