"""Notices a machine so busy that it stalls a server as a pause would, and records that as a fault."""

import asyncio
from collections.abc import Awaitable
from time import monotonic

from cluster import Cluster
from history import Effect, Fault
from node import Node
from settings import LOAD_TIMEOUT

INTERVAL = 0.1
# Well short of what could time a load out.
STARVED_AFTER = LOAD_TIMEOUT / 3
# Each passes through a relay, and so waits for this process too.
ROUND_TRIPS_OF_A_WRITE = 4


async def keep_watching_node(cluster: Cluster, node: Node) -> None:
    while True:
        await time(cluster, probe(node), "a node is slow to answer", node.index, Effect.STALLS_NODE)


async def keep_watching_database(cluster: Cluster) -> None:
    while True:
        for node in cluster.nodes:
            node.client.abandon_overdue()
        await time(cluster, probe_database(cluster), "PostgreSQL is slow to answer", None, Effect.UPSETS_DATABASE)


async def keep_watching_origin(cluster: Cluster) -> None:
    while True:
        await time(cluster, probe_origin(), "the origin is slow to answer", None, Effect.UPSETS_HTTP_ORIGIN)


async def probe_origin() -> None:
    """The origin is this process, and each round trip to it takes two turns of the loop."""
    for _ in range(2 * ROUND_TRIPS_OF_A_WRITE):
        await asyncio.sleep(0)


async def probe_database(cluster: Cluster) -> None:
    for _ in range(ROUND_TRIPS_OF_A_WRITE):
        await cluster.database.run("SELECT 1")


async def probe(node: Node) -> None:
    if node.is_up:
        await node.client.send("GET", "/healthz")


async def time(cluster: Cluster, probing: Awaitable[object], kind: str, node: int | None, effect: Effect) -> None:
    """A timer records the fault, as the failures that it causes may be answered before the probe is."""
    fault = Fault(kind, node, monotonic(), frozenset([effect]))
    deadline = fault.began + INTERVAL + STARVED_AFTER

    def record() -> None:
        if not any(fault is known for known in cluster.checker.exemptions.faults):
            cluster.checker.record(fault)

    alarm = asyncio.get_running_loop().call_at(deadline, record)
    try:
        await probing
        await asyncio.sleep(INTERVAL)
    finally:
        alarm.cancel()
        fault.ended = monotonic()
    # After a stall of this process, the timer may not have had its turn.
    if fault.ended > deadline:
        record()
