"""Keeps each node's memory full, and checks it against its limit."""

import asyncio
import json
from itertools import count

from checker import MEMORY_IS_BOUNDED
from cluster import Cluster
from history import Violation
from node import Node
from settings import MAX_MEMORY, MAX_RESIDENT

VALUE = "x" * (50 << 10)
WRITES_BETWEEN_LOOKS = 10
INTERVAL = 0.08
# So that on a slow machine it does not crowd the workload out.
OPERATIONS_BETWEEN_WRITES = 80
# At full speed, each node writes nearly twice its limit in this time.
LIFETIME = "Larder-Lifetime: 12s\r\n"


async def keep_weighing(cluster: Cluster, node: Node) -> None:
    for number in count():
        due = cluster.checker.tally.total + OPERATIONS_BETWEEN_WRITES
        while cluster.checker.tally.total < due:
            await asyncio.sleep(INTERVAL)
        if node.is_up and node.takes_requests:
            path = f"/v1/caches/page/entry?rest=ballast-{node.index}-{number}"
            await node.client.send("PUT", path, VALUE, LIFETIME)
            if number % WRITES_BETWEEN_LOOKS == 0:
                await weigh(cluster, node)


async def weigh(cluster: Cluster, node: Node) -> None:
    answer, tally = await node.client.send("GET", "/v1/caches"), cluster.checker.tally
    if answer.status != 200:
        return
    counted = sum(cache["memory"]["bytes"] for cache in json.loads(answer.body)["caches"])
    resident = node.peak_resident()
    tally.most_counted, tally.most_resident = max(tally.most_counted, counted), max(tally.most_resident, resident)
    if counted > MAX_MEMORY or resident > MAX_RESIDENT:
        summary = f"node {node.index} counts {counted:,} bytes of entries, and has had {resident:,} resident"
        cluster.checker.record(Violation(MEMORY_IS_BOUNDED, summary))
