"""Every way to read and change a row of the prepared table, and how often each is taken."""

import json
from collections.abc import Awaitable, Callable

import changes
from caller import Caller
from cards import COLUMNS, Row
from keys import Key
from reads import token_for

Mix = dict[Callable[[Caller, Key], Awaitable[None]], float]


def row_of(caller: Caller, key: Key) -> Row:
    return caller.cluster.cards.rows[key]


def is_placeholder(value: object) -> bool:
    """The policy answers a miss with one, and loads the row meanwhile."""
    return isinstance(value, dict) and "placeholder" in value


async def send_write(caller: Caller, key: Key, action: str, columns: tuple[str, ...], is_refused: bool = False) -> None:
    row = row_of(caller, key)
    if key.state.has_writer or row.is_frozen:
        return
    key.state.has_writer = True
    write = row.issue(columns, is_refused)
    method, body = ("PUT", json.dumps(dict.fromkeys(columns, write.text))) if columns else ("DELETE", "")
    outcome = await caller.send(action, method, f"{key.cache.path}/entry?{key.query}", body)
    write.exchange = outcome[0]
    changes.conclude(caller, key, outcome, {})
    row.is_frozen = write.exchange.status in (0, 502, 504)
    key.state.has_writer = False
    tally = caller.cluster.checker.tally
    if write.change and is_refused:
        tally.refused_writes += 1
    elif write.change and len(columns) == 1:
        tally.column_writes += 1


async def write_column(caller: Caller, key: Key) -> None:
    await send_write(caller, key, "write a column", (caller.random.choice(COLUMNS),))


async def write_columns(caller: Caller, key: Key) -> None:
    columns = caller.random.sample(COLUMNS, caller.random.randint(2, len(COLUMNS)))
    await send_write(caller, key, "write several columns", tuple(columns))


async def write_refused(caller: Caller, key: Key) -> None:
    await send_write(caller, key, "write what the table refuses", (caller.random.choice(COLUMNS),), is_refused=True)


async def remove(caller: Caller, key: Key) -> None:
    await send_write(caller, key, "remove a row", ())


async def unflushed(caller: Caller) -> tuple[int, dict[Row, str]] | None:
    """How many writes wait, and the rows that are set aside, with their ids. None if the request failed."""
    cards = caller.cluster.cards
    exchange, answer = await caller.send("look at unflushed writes", "GET", f"{cards.cache.path}/unflushed")
    if exchange.status != 200:
        caller.failed(exchange, cards.cache.keys[0])
        return None
    found = json.loads(answer.body)
    set_aside = {cards.by_id[write["key"]["id"]]: write["id"] for write in found["writes_set_aside"]}
    # The counts are taken first, so a row that is counted and not listed has moved since.
    return found["waiting"] + (found["set_aside"] if not set_aside else 0), set_aside


async def resolve(caller: Caller, row: Row, way: str, write_id: str) -> None:
    row.was_dropped |= way == "drop"
    path = f"{row.key.cache.path}/unflushed/{way}"
    exchange, _ = await caller.send(f"{way} what is set aside", "POST", path, json.dumps([write_id]))
    if exchange.status != 200:
        caller.failed(exchange, row.key)


async def resolve_any(caller: Caller, _: Key) -> None:
    found = await unflushed(caller)
    if found and found[1]:
        row, write_id = caller.random.choice(list(found[1].items()))
        await resolve(caller, row, caller.random.choice(["retry", "drop"]), write_id)


async def read(caller: Caller, key: Key, action: str = "read a row", headers: str = "") -> None:
    presented, token = token_for(caller, key)
    exchange, answer = await caller.send(action, "GET", f"{key.cache.path}/entry?{key.query}", headers=headers + token)
    if exchange.status not in (200, 404):
        return caller.failed(exchange, key)
    value = json.loads(answer.body) if exchange.status == 200 else None
    exchange.remark += f": {value}"
    if not is_placeholder(value):
        caller.cluster.card_checker.check_read(row_of(caller, key), exchange, value, presented)


async def read_afresh(caller: Caller, key: Key) -> None:
    await read(caller, key, "read a row with no-cache", "Cache-Control: no-cache\r\n")


def listed(body: bytes) -> dict[str, object]:
    return {item["key"]["id"]: item["value"] for item in json.loads(body)}


async def read_list(caller: Caller, key: Key) -> None:
    presented, token = token_for(caller, key)
    exchange, answer = await caller.send("list rows", "GET", f"{key.cache.path}/items", headers=token)
    if exchange.status != 200:
        return caller.failed(exchange, key)
    values = listed(answer.body)
    for row in caller.cluster.cards.rows.values():
        caller.cluster.card_checker.check_read(row, exchange, values.get(row.id), presented)


READS: Mix = {read: 45, read_afresh: 2, read_list: 2}
CHANGES: Mix = {write_column: 14, write_columns: 2, write_refused: 2, remove: 1.2, resolve_any: 0.2}
CHANGES |= {changes.invalidate_entry: 1, changes.invalidate_cache: 0.05}
