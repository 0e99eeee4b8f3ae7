"""Ends a round. With the faults healed and the callers still, everything must settle and agree."""

import asyncio
import json
from random import Random
from time import monotonic

import reads
from caller import Caller
from card_audit import CardAudit
from checker import BOUNDED_LAG, NO_REQUEST_FAULT, WRITE_IS_KEPT
from cluster import Cluster, eventually
from history import AtRest, Calm, Mode, Violation
from settings import MAX_LAG, PATIENCE, SYNC_INTERVAL

# With nothing left to flush, only a node's own copy could still bring a write back.
RESTORE_PATIENCE = 10.0


class Audit:
    def __init__(self, cluster: Cluster, random: Random) -> None:
        self.cluster = cluster
        self.checker = cluster.checker
        self.callers = [Caller(cluster, node, random) for node in cluster.nodes]
        self.keys = [key for cache in cluster.caches for key in cache.keys]
        self.cards = CardAudit(cluster, self.callers, RESTORE_PATIENCE)

    async def run(self) -> None:
        if not await eventually(self.cluster.is_connected):
            return self.give_up(NO_REQUEST_FAULT, "a node has died, or has not reconnected to Redis")
        await asyncio.sleep(SYNC_INTERVAL * 1.5)
        await asyncio.gather(self.check_origins(), self.cards.run())
        if self.checker.violations:
            return
        self.checker.record(Calm(monotonic()))
        await asyncio.gather(*map(self.read_everything, self.callers))
        if not await eventually(self.has_followed_the_feed):
            self.give_up(BOUNDED_LAG, f"the change feed has not brought {self.unfollowed}")

    async def check_origins(self) -> None:
        # Twice, as a write may be restored, and a flush repeated, just as the first look is taken.
        for pause in (MAX_LAG, 0):
            if not await eventually(self.is_flushed):
                return self.give_up(WRITE_IS_KEPT, "writes are still unflushed")
            if not await eventually(self.has_every_write, RESTORE_PATIENCE):
                break
            await asyncio.sleep(pause)
        for found in await self.at_origins():
            self.checker.record(found)

    def give_up(self, promise: str, summary: str) -> None:
        self.checker.record(Violation(promise, f"{PATIENCE:.0f} s after the last fault, {summary}"))

    async def is_flushed(self) -> bool:
        client = self.cluster.nodes[0].client
        for cache in (cache for cache in self.cluster.caches if cache.mode is Mode.BEHIND):
            answer = await client.send("GET", f"{cache.path}/unflushed")
            if answer.status != 200 or any(json.loads(answer.body).values()):
                return False
        return True

    async def at_origins(self) -> list[AtRest]:
        rows = await self.cluster.database.versions()
        found = []
        for key in self.keys:
            held = key.at_origin.number if key.at_origin.exists else None
            found.append(AtRest(key, rows.get(key.label) if key.cache.is_in_database else held, monotonic()))
        return found

    async def has_every_write(self) -> bool:
        return not any(map(self.checker.missing_at_origin, await self.at_origins()))

    async def read_everything(self, caller: Caller) -> None:
        """Through the cache, so every node also starts the next round with its memory warm."""
        await asyncio.gather(*(reads.read(caller, key) for key in self.keys))

    async def has_followed_the_feed(self) -> bool:
        rows = await self.cluster.database.versions()
        for node in self.cluster.nodes:
            for key in (key for key in self.keys if key.cache.is_in_database):
                answer = await node.client.send("GET", f"{key.cache.path}/entry?{key.query}")
                seen = json.loads(answer.body).get("version") if answer.status == 200 else None
                if seen != rows.get(key.label):
                    self.unfollowed = f"{key.label} from version {seen} to {rows.get(key.label)} on node {node.index}"
                    return False
        return True
