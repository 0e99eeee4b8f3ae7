"""Resident memory: for many small entries against Redis, and against `max_size`."""

import json
import random
import time

from figure import Figure
from redis_server import redis
from resp import fill
from servers import free_port, larder, resident_mebibytes

ENTRIES = 4_000_000
MAX_MEBIBYTES = 64


def settled_mebibytes(process: int) -> float:
    """An allocator gives memory back a moment after it is freed."""
    time.sleep(3)
    return resident_mebibytes(process)


def filled(process: int, port: int, count: int, size: int) -> tuple[float, float]:
    """The idle size, and the size after the writes."""
    idle = settled_mebibytes(process)
    for start in range(0, count, 100_000):
        fill(port, (f"kv:{key}" for key in range(start, min(count, start + 100_000))), size)
    return idle, settled_mebibytes(process)


def against_redis() -> Figure:
    """The whole of each process, with its idle size."""
    port = free_port()
    with redis() as peer, larder(f'resp_listen = {port}\nmemory.max_size = "2 GiB"') as node:
        (our_idle, ours), (their_idle, theirs) = filled(node.process, port, ENTRIES, 100), filled(peer.process, peer.port, ENTRIES, 100)
        if json.loads(node.ok("GET", "/v1/caches/kv"))["memory"]["entries"] != ENTRIES:
            raise SystemExit("not every entry was kept")
    print(f"{ENTRIES:,} entries: Larder from {our_idle:.0f} to {ours:.0f} MiB, Redis from {their_idle:.0f} to {theirs:.0f} MiB")
    return Figure("Memory for four million 100-byte entries, against Redis", ours / theirs, 0.9, is_ceiling=True)


def against_max_size(size: int) -> Figure:
    port = free_port()
    with larder(f'resp_listen = {port}\nmemory.max_size = "{MAX_MEBIBYTES} MiB"') as node:
        idle, full = filled(node.process, port, (10 * MAX_MEBIBYTES << 20) // size, size)
    measure = f"Growth after writing ten times max_size in {size:,}-byte values, against it"
    return Figure(measure, (full - idle) / MAX_MEBIBYTES, 1.3, is_ceiling=True)


def with_mixed_sizes(name: str, sizes: list[int]) -> Figure:
    """At its peak, with the buffers that the values pass through."""
    port = free_port()
    with larder(f'resp_listen = {port}\nmemory.max_size = "{MAX_MEBIBYTES} MiB"') as node:
        idle, peak = settled_mebibytes(node.process), 0.0
        for key, size in enumerate(sizes):
            if key % 2:
                fill(port, [f"kv:{key}"], size)
            else:
                node.ok("PUT", f"/v1/caches/kv/entry?key={key}", "x" * size)
            peak = max(peak, node.resident_mebibytes())
    return Figure(f"Peak growth with values of 16 B to 4 MiB, {name}, against max_size", (peak - idle) / MAX_MEBIBYTES, 1.5, is_ceiling=True)


def run() -> list[Figure]:
    draw = random.Random(1)
    return [
        against_redis(),
        with_mixed_sizes("most of them small", [int(2 ** draw.uniform(4, 22)) for _ in range(3000)]),
        with_mixed_sizes("most of them large", [draw.randint(16, 4 << 20) for _ in range(1000)]),
        against_max_size(1024),
        against_max_size(100),
    ]
