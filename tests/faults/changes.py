"""Every way to change a key: writes, removals, batches, transactions and invalidations."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

from caller import Caller
from client import Message
from history import Change, Exchange, Mode, Reach, Subject, Unresolved, Version
from keys import Key, query_of

Versions = dict[Key, Version]


@contextmanager
def new_versions(caller: Caller, keys: list[Key], exists: bool) -> Iterator[Versions]:
    """For those of the keys that have no other writer."""
    versions = {key: key.issue(monotonic(), exists) for key in dict.fromkeys(keys) if not key.state.has_writer}
    for key, version in versions.items():
        key.state.has_writer = True
        caller.record(version)
    yield versions
    for key in versions:
        key.state.has_writer = False


async def write_at_origin(caller: Caller, versions: Versions) -> None:
    for key, version in versions.items():
        if key.cache.is_in_database:
            await caller.cluster.database.write(key, version)
        key.state.at_origin = version


def conclude(
    caller: Caller, key: Key, outcome: tuple[Exchange, Message], floors: dict[Subject, int], is_soft: bool = False
) -> None:
    """Records how far a change has reached."""
    exchange, answer = outcome
    if exchange.status in (200, 204):
        change = Change(exchange, floors, Reach.EVERY_NODE, is_soft, answer.header("larder-token"))
        caller.record(change)
        key.state.last_change = change
    elif exchange.status == 202:
        caller.record(Change(exchange, floors, Reach.OWN_NODE, is_soft))
    else:
        caller.failed(exchange, key, needs_redis=True)


def conclude_replayed(
    caller: Caller, key: Key, outcome: tuple[Exchange, Message], floors: dict[Subject, int], is_soft: bool = False
) -> None:
    """For a change that the origin already has, and that a node replays if Redis is out of reach."""
    conclude(caller, key, outcome, floors, is_soft)
    if outcome[0].status == 503:
        caller.record(Change(outcome[0], floors, Reach.DEFERRED, is_soft))


async def write_versions(caller: Caller, versions: Versions, action: str, method: str, path: str, body: str) -> None:
    key = next(iter(versions))
    floors: dict[Subject, int] = {key: version.number for key, version in versions.items()}
    if key.mode is Mode.ASIDE:
        await write_at_origin(caller, versions)
    outcome = await caller.send(action, method, path, body)
    (conclude_replayed if key.mode is Mode.ASIDE else conclude)(caller, key, outcome, floors)
    status = outcome[0].status
    for key, version in versions.items():
        # A 503 is not among these: a write that a node has given up on must not replace a later one.
        if status in (0, 502, 504):
            caller.record(Unresolved(version))
        elif key.cache.is_in_database and status in (200, 202, 204):
            key.state.at_origin = version


async def write(caller: Caller, key: Key) -> None:
    with new_versions(caller, [key], exists=True) as versions:
        if versions:
            body = json.dumps(key.value(versions[key]))
            await write_versions(caller, versions, "write", "PUT", f"{key.cache.path}/entry?{key.query}", body)


async def remove(caller: Caller, key: Key) -> None:
    with new_versions(caller, [key], exists=False) as versions:
        if versions:
            await write_versions(caller, versions, "remove", "DELETE", f"{key.cache.path}/entry?{key.query}", "")


async def write_many(caller: Caller, key: Key) -> None:
    with new_versions(caller, [key, *caller.random.choices(key.cache.keys, k=2)], exists=True) as versions:
        if versions:
            body = json.dumps([key.item(version) for key, version in versions.items()])
            await write_versions(caller, versions, "set-many", "POST", f"{key.cache.path}/set-many", body)


async def remove_many(caller: Caller, key: Key) -> None:
    with new_versions(caller, [key, caller.random.choice(key.cache.keys)], exists=False) as versions:
        if versions:
            body = json.dumps([key.parts for key in versions])
            await write_versions(caller, versions, "remove-many", "POST", f"{key.cache.path}/remove-many", body)


async def write_in_transaction(caller: Caller, key: Key) -> None:
    with new_versions(caller, [key], exists=True) as versions:
        if not versions:
            return
        version, name = versions[key], f"{caller.random.getrandbits(64):x}"
        path, body = f"{key.cache.path}/entry?{key.query}", json.dumps(key.value(version))
        exchange, _ = await caller.send("write in a transaction", "PUT", path, body, f"Larder-Transaction: {name}\r\n")
        if exchange.status != 202:
            return caller.failed(exchange, key, needs_redis=True)
        await write_at_origin(caller, versions)
        committer = caller.on_any_node()
        outcome = await committer.send("commit", "POST", f"/v1/transactions/{name}/commit")
        conclude(committer, key, outcome, {key: version.number})
        if outcome[0].status == 0:
            caller.record(Unresolved(version))


async def write_unannounced(caller: Caller, key: Key) -> None:
    """Only the change feed tells Larder of it."""
    with new_versions(caller, [key], exists=caller.chance(0.9)) as versions:
        await write_at_origin(caller, versions)


async def outdate(caller: Caller, key: Key, covered: list[Key]) -> dict[Subject, int]:
    """Changes the key at its origin, where that is allowed. Returns what an invalidation must then bring."""
    if key.mode is Mode.BEHIND:
        return {}
    # An absence carries no tag, so no tag's invalidation would cover it.
    with new_versions(caller, [key], exists=key.tag is not None or caller.chance(0.9)) as versions:
        await write_at_origin(caller, versions)
    return {key: key.at_origin.number for key in covered}


async def invalidate(caller: Caller, key: Key, kind: str, target: dict[str, Any], covered: list[Key]) -> None:
    floors, is_soft = await outdate(caller, key, covered), caller.chance(0.2)
    body = json.dumps([{**target, "soft": is_soft}])
    outcome = await caller.send(f"invalidate {kind}{', softly' * is_soft}", "POST", "/v1/invalidate", body)
    conclude_replayed(caller, key, outcome, floors, is_soft)


async def invalidate_entry(caller: Caller, key: Key) -> None:
    await invalidate(caller, key, "an entry", {"cache": key.cache.name, "entry": key.parts}, [key])


async def invalidate_partition(caller: Caller, key: Key) -> None:
    await invalidate(caller, key, "a partition", {"cache": key.cache.name, "partition": key.partition}, key.siblings)


async def invalidate_matching(caller: Caller, key: Key) -> None:
    locale = key.parts["locale"]
    target = {"cache": key.cache.name, "partition": key.partition, "matching": {"locale": locale}}
    await invalidate(caller, key, "by a part", target, [row for row in key.siblings if row.parts["locale"] == locale])


async def invalidate_tag(caller: Caller, key: Key) -> None:
    await invalidate(caller, key, "a tag", {"tag": key.tag}, [row for row in key.cache.keys if row.tag == key.tag])


async def invalidate_cache(caller: Caller, key: Key) -> None:
    await invalidate(caller, key, "a cache", {"cache": key.cache.name, "all": True}, key.cache.keys)


async def invalidate_raw(caller: Caller, key: Key) -> None:
    """If it were taken as a pattern, it would delete unflushed writes."""
    body = json.dumps([{caller.random.choice(["raw_key", "raw_family"]): "*"}])
    exchange, _ = await caller.send("invalidate raw keys", "POST", "/v1/invalidate", body)
    if exchange.status not in (200, 204):
        caller.failed(exchange, key, needs_redis=True)


async def remove_partition(caller: Caller, key: Key) -> None:
    floors = await outdate(caller, key, key.siblings)
    outcome = await caller.send("remove a partition", "DELETE", f"{key.cache.path}/all?{query_of(key.partition)}")
    conclude_replayed(caller, key, outcome, floors)


async def post_serial(caller: Caller, key: Key) -> None:
    cache = key.cache
    if cache.is_posting:
        return
    cache.is_posting = True
    floors = await outdate(caller, key, [key])
    cache.serial += 1
    body = json.dumps([{"serial": cache.serial, "key": key.parts}])
    conclude(caller, key, await caller.send("post a serial", "POST", f"{cache.path}/changes", body), floors)
    cache.is_posting = False
