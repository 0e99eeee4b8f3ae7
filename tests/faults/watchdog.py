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


async def keep_watching_node(cluster: Cluster, node: Node) -> None:
    while True:
        await time(cluster, probe(node), "a node is slow to answer", node.index, Effect.STALLS_NODE)


async def keep_watching_database(cluster: Cluster) -> None:
    while True:
        for node in cluster.nodes:
            node.client.abandon_overdue()
        await time(cluster, cluster.database.run("SELECT 1"), "PostgreSQL is slow to answer", None, Effect.UPSETS_DATABASE)


async def probe(node: Node) -> None:
    if node.is_up:
        await node.client.send("GET", "/healthz")


async def time(cluster: Cluster, probing: Awaitable[object], kind: str, node: int | None, effect: Effect) -> None:
    """A timer records the fault, as the failures that it causes may be answered before the probe is."""
    fault = Fault(kind, node, monotonic(), frozenset([effect]))
    alarm = asyncio.get_running_loop().call_later(INTERVAL + STARVED_AFTER, cluster.checker.record, fault)
    try:
        await probing
        await asyncio.sleep(INTERVAL)
    finally:
        alarm.cancel()
        fault.ended = monotonic()
