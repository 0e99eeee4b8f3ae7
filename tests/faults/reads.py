"""Every way to read a key: by itself, in a batch, in a list, by index, and under a lease."""

import asyncio
import json
from dataclasses import replace
from time import monotonic

from caller import Caller
from checker import KEYS_NEVER_COLLIDE, LIST_IS_WHOLE
from client import Message
from history import Change, Exchange, Load, Version, Violation
from keys import Key, query_of
from origin import dawdle
from settings import LOAD_TIMEOUT, MAX_LAG


def token_for(caller: Caller, key: Key) -> tuple[Change | None, str]:
    change = key.state.last_change
    if change and caller.chance(0.15):
        return change, f"Larder-Token: {change.token}\r\n"
    return None, ""


async def read_at(caller: Caller, key: Key, action: str, path: str, headers: str = "", alias: str | None = None) -> None:
    presented, token = token_for(caller, key)
    exchange, answer = await caller.send(action, "GET", path, headers=headers + token)
    if exchange.status in (200, 404):
        caller.saw(exchange, key, answer.body if exchange.status == 200 else None, presented, alias)
    elif exchange.status != 504 or "only-if-cached" not in headers:
        caller.failed(exchange, key, needs_redis=presented is not None)


async def read(caller: Caller, key: Key) -> None:
    await read_at(caller, key, "read", f"{key.cache.path}/entry?{key.query}")


async def read_if_cached(caller: Caller, key: Key) -> None:
    path = f"{key.cache.path}/entry?{key.query}"
    await read_at(caller, key, "read only if cached", path, "Cache-Control: only-if-cached\r\n")


async def read_afresh(caller: Caller, key: Key) -> None:
    await read_at(caller, key, "read with no-cache", f"{key.cache.path}/entry?{key.query}", "Cache-Control: no-cache\r\n")


async def read_by_index(caller: Caller, key: Key) -> None:
    alias = key.alias(caller.random.randrange(6))
    await read_at(caller, key, "read by index", f"{key.cache.path}/entry?{query_of({'email': alias})}", alias=alias)


async def read_dependent(caller: Caller, key: Key) -> None:
    await read_at(caller, key, "read a dependent", f"/v1/caches/user-count/entry?{query_of({'role': key.parts['id']})}")


async def read_many(caller: Caller, key: Key) -> None:
    keys = [key, *caller.random.choices(key.cache.keys, k=4)]
    presented, token = token_for(caller, key)
    body = json.dumps([key.parts for key in keys])
    exchange, answer = await caller.send("get-many", "POST", f"{key.cache.path}/get-many", body, token)
    if exchange.status != 200:
        return caller.failed(exchange, key, needs_redis=presented is not None)
    rows = json.loads(answer.body)
    if len(rows) != len(keys):
        return caller.record(Violation(KEYS_NEVER_COLLIDE, f"{len(keys)} keys got {len(rows)} answers", [exchange]))
    for asked, row in zip(keys, rows):
        part = replace(exchange, status=row["status"], remark=row.get("cache_status") or "")
        if part.status in (200, 404):
            caller.saw(part, asked, row.get("value"), presented)
        else:
            caller.failed(replace(part, remark=str(row.get("error"))), asked)


def saw_list(caller: Caller, exchange: Exchange, key: Key, answer: Message, presented: Change | None = None) -> None:
    rows = json.loads(answer.body)
    by_label = {row.get("label"): row for row in rows}
    if len(by_label) < len(rows) or by_label.keys() - {sibling.label for sibling in key.siblings}:
        caller.record(Violation(LIST_IS_WHOLE, f"a list has a row twice, or another's: {rows}", [exchange]))
    for sibling in key.siblings:
        caller.saw(exchange, sibling, by_label.get(sibling.label), presented, is_in_list=True)


async def read_list(caller: Caller, key: Key) -> None:
    presented, token = token_for(caller, key)
    exchange, answer = await caller.send("list", "GET", f"{key.cache.path}/all?{query_of(key.partition)}", headers=token)
    if exchange.status == 200:
        saw_list(caller, exchange, key, answer, presented)
    # An HTTP origin cannot list, so there a miss is a 404.
    elif exchange.status != 404 or key.cache.is_in_database:
        caller.failed(exchange, key, needs_redis=presented is not None)


async def load_slowly(caller: Caller, keys: list[Key]) -> list[Version]:
    """A few holders outlast `max_lag`, and fewer their lease."""
    delay = caller.random.uniform(MAX_LAG, LOAD_TIMEOUT * 1.2) if caller.chance(0.005) else dawdle(caller.random)
    versions, now = [key.at_origin for key in keys], monotonic()
    for version in versions:
        caller.record(Load(version.key, version.number, now, now + delay))
    await asyncio.sleep(delay)
    return versions


async def lease(caller: Caller, key: Key) -> None:
    lease_path, entry_path = f"{key.cache.path}/lease?{key.query}", f"{key.cache.path}/entry?{key.query}"
    exchange, answer = await caller.send("lease", "POST", lease_path)
    if exchange.status in (200, 404):
        caller.saw(exchange, key, answer.body if exchange.status == 200 else None)
    elif exchange.status != 201:
        return caller.failed(exchange, key)
    if not (granted := answer.header("larder-lease")):
        return
    header = f"Larder-Lease: {granted}\r\n"
    [version] = await load_slowly(caller, [key])
    holder = caller.on_any_node() if caller.chance(0.3) else caller
    if caller.chance(0.1):
        exchange, _ = await holder.send("renew a lease", "POST", lease_path, headers=header)
        if exchange.status not in (204, 409):
            holder.failed(exchange, key, needs_redis=True)
    if caller.chance(0.05):
        exchange, answer = await holder.send("give up a lease", "DELETE", lease_path, headers=header)
        if exchange.status == 200:
            holder.saw(exchange, key, answer.body)
        # What stands in may be an absence.
        is_done = exchange.status in (200, 204, 404)
    else:
        method, body = ("PUT", json.dumps(key.value(version))) if version.exists else ("DELETE", "")
        exchange, _ = await holder.send("fill a lease", method, entry_path, body, header)
        is_done = exchange.status == 200
    if not is_done:
        holder.failed(exchange, key)


async def lease_list(caller: Caller, key: Key) -> None:
    path, query = f"{key.cache.path}/all", query_of(key.partition)
    exchange, answer = await caller.send("lease a list", "POST", f"{path}/lease?{query}")
    if exchange.status == 200:
        return saw_list(caller, exchange, key, answer)
    if exchange.status != 201:
        return caller.failed(exchange, key)
    versions = await load_slowly(caller, key.siblings)
    body = json.dumps([row.item(version) for row, version in zip(key.siblings, versions) if version.exists])
    holder = caller.on_any_node() if caller.chance(0.3) else caller
    header = f"Larder-Lease: {answer.header('larder-lease')}\r\n"
    exchange, _ = await holder.send("fill a list", "PUT", f"{path}?{query}", body, header)
    if exchange.status != 200:
        holder.failed(exchange, key)
