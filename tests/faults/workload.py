"""The random mix of operations.

Changes fall on a few hot keys, so that they race with loads and flushes. The heat moves on, and the
keys that it leaves are still read, so a stale copy or a lost last write stays in sight.
"""

import asyncio
from collections.abc import Awaitable, Callable
from itertools import accumulate
from random import Random
from time import monotonic

import card_calls
import changes
import reads
from atomic import race_once
from caller import Caller
from cluster import Cluster
from history import Mode
from keys import Cache, Key

Operation = Callable[[Caller, Key], Awaitable[None]]

RACERS = 3
HOT_KEYS = 3
HEAT_LASTS = 0.3


def reads_of(cache: Cache) -> dict[Operation, float]:
    mix: dict[Operation, float] = {reads.read: 55, reads.read_if_cached: 8, reads.read_afresh: 1, reads.read_many: 4}
    if cache.is_in_database:
        return mix | {reads.read_list: 4, reads.read_by_index: 10, reads.read_dependent: 5}
    if cache.partition_parts is not None:
        mix |= {reads.read_list: 5, reads.lease_list: 3}
    return mix | {reads.lease: 10}


def changes_of(cache: Cache) -> dict[Operation, float]:
    """Those that clear much are rare, as they also clear away the evidence."""
    mix: dict[Operation, float] = {changes.write: 6, changes.write_many: 0.5, changes.invalidate_entry: 5}
    mix |= {changes.invalidate_cache: 0.05, changes.invalidate_raw: 0.01}
    if cache.keys[0].tag:
        mix |= {changes.invalidate_tag: 0.6}
    else:
        mix |= {changes.remove: 0.8, changes.remove_many: 0.2}
    if cache.mode is Mode.BEHIND:
        mix |= {changes.write: 10, changes.invalidate_entry: 2}
    if cache.mode is Mode.ASIDE:
        mix |= {changes.write_in_transaction: 0.5}
    if cache.partition_parts:
        mix |= {changes.invalidate_partition: 0.6, changes.invalidate_matching: 1.5, changes.remove_partition: 0.2}
    if cache.holds_bytes:
        mix |= {changes.post_serial: 0.2}
    if cache.is_in_database:
        mix |= {changes.write_unannounced: 1, changes.invalidate_entry: 2}
    return mix


class Workload:
    def __init__(self, cluster: Cluster, seed: int, callers_per_node: int) -> None:
        self.callers = [
            Caller(cluster, node, Random(f"{seed} caller {node.index} {index}"))
            for node in cluster.nodes
            for index in range(callers_per_node)
        ]
        mixes = [(cache, reads_of(cache), changes_of(cache)) for cache in cluster.caches]
        mixes += [(cluster.cards.cache, card_calls.READS, card_calls.CHANGES)]
        # Each with the share of its picks that go to a hot key.
        weighted = [
            ((cache, operation, heat), weight)
            for cache, reading, changing in mixes
            for mix, heat in ((reading, 0.4), (changing, 1.0))
            for operation, weight in mix.items()
        ]
        self.choices = [choice for choice, _ in weighted]
        self.thresholds = list(accumulate(weight for _, weight in weighted))
        self.cluster = cluster
        self.racers = [Random(f"{seed} racer {index}") for index in range(RACERS)]
        self.is_running = False

    async def run_during(self, faults: Awaitable[None]) -> None:
        """Returns once the last request has been answered."""
        self.is_running = True
        async with asyncio.TaskGroup() as group:
            for caller in self.callers:
                group.create_task(self.keep_calling(caller))
            for random in self.racers:
                group.create_task(self.keep_racing(random))
            await faults
            self.is_running = False

    async def keep_racing(self, random: Random) -> None:
        while self.is_running:
            await race_once(self.cluster, random)

    async def keep_calling(self, caller: Caller) -> None:
        while self.is_running:
            if caller.has_failed or not (caller.node.is_up and caller.node.takes_requests):
                # Otherwise quick failures would make up most of the count.
                caller.has_failed = False
                await asyncio.sleep(0.02)
                continue
            [(cache, operation, heat)] = caller.random.choices(self.choices, cum_weights=self.thresholds)
            if caller.chance(heat):
                index = int(monotonic() / HEAT_LASTS) * HOT_KEYS + caller.random.randrange(HOT_KEYS)
            else:
                index = caller.random.randrange(len(cache.keys))
            await operation(caller, cache.keys[index % len(cache.keys)])
