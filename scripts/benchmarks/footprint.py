"""Resident memory: for many small entries against Redis, and against `max_size`."""

import json
import time
from statistics import median

from figure import Figure
from redis_server import redis
from resp import fill
from servers import free_port, larder, resident_mebibytes

ENTRIES = 1_000_000
MAX_MEBIBYTES = 64
ROUNDS = 3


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


def growths() -> tuple[float, float]:
    """Larder's and Redis's."""
    port = free_port()
    with redis() as peer, larder(f'resp_listen = {port}\nmemory.max_size = "1 GiB"') as node:
        (our_idle, ours), (their_idle, theirs) = filled(node.process, port, ENTRIES, 100), filled(peer.process, peer.port, ENTRIES, 100)
        if json.loads(node.ok("GET", "/v1/caches/kv"))["memory"]["entries"] != ENTRIES:
            raise SystemExit("not every entry was kept")
    print(f"{ENTRIES:,} entries: Larder from {our_idle:.0f} to {ours:.0f} MiB, Redis from {their_idle:.0f} to {theirs:.0f} MiB", end="")
    print(f"; with the idle sizes, {ours / theirs:.2f} times")
    return ours - our_idle, theirs - their_idle


def against_redis() -> Figure:
    ratio = median(ours / theirs for ours, theirs in (growths() for _ in range(ROUNDS)))
    return Figure("Memory for a million 100-byte entries, against Redis", ratio, 1.25, is_ceiling=True)


def against_max_size(size: int) -> Figure:
    port = free_port()
    with larder(f'resp_listen = {port}\nmemory.max_size = "{MAX_MEBIBYTES} MiB"') as node:
        idle, full = filled(node.process, port, (10 * MAX_MEBIBYTES << 20) // size, size)
    measure = f"Growth after writing ten times max_size in {size:,}-byte values, against it"
    return Figure(measure, (full - idle) / MAX_MEBIBYTES, 1.3, is_ceiling=True)


def run() -> list[Figure]:
    return [against_redis(), against_max_size(1024), against_max_size(100)]
