"""The longest that one client waits in a minute, while the server holds four million entries."""

import gc
import heapq
import os
import random
import socket
import time
from statistics import mean

from figure import Figure
from footprint import ENTRIES, filled
from redis_server import redis
from servers import LOAD_CORE, SERVER_CORE, free_port, larder

SECONDS = 60
# One pause alone may be the machine's.
LONGEST = 5


def longest_pauses(port: int) -> list[float]:
    """In milliseconds. One request in four writes a new key, so that the tables grow meanwhile."""
    waits, value, keys = [0.0] * LONGEST, "x" * 100, ENTRIES
    with socket.create_connection(("127.0.0.1", port)) as connection:
        end = time.perf_counter() + SECONDS
        while time.perf_counter() < end:
            is_write = random.random() < 0.25
            command = f"SET kv:{keys} {value}\r\n" if is_write else f"GET kv:{random.randrange(keys)}\r\n"
            keys += is_write
            began = time.perf_counter()
            connection.sendall(command.encode())
            reply = connection.recv(4096)
            heapq.heappushpop(waits, 1000 * (time.perf_counter() - began))
            if not reply.startswith(b"+OK" if is_write else b"$100"):
                raise SystemExit(f"{command.strip()} was answered with {reply!r}")
    return sorted(waits, reverse=True)


def measured(name: str, process: int, port: int) -> float:
    filled(process, port, ENTRIES, 100)
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {LOAD_CORE})
    gc.disable()
    pauses = longest_pauses(port)
    gc.enable()
    os.sched_setaffinity(0, cores)
    print(f"The longest pauses of {name}, in ms: " + ", ".join(f"{pause:.1f}" for pause in pauses))
    return mean(pauses)


def run() -> list[Figure]:
    port = free_port()
    with larder(f'resp_listen = {port}\nmemory.max_size = "2 GiB"', SERVER_CORE) as node:
        ours = measured("Larder", node.process, port)
    with redis(core=SERVER_CORE) as peer:
        theirs = measured("Redis", peer.process, peer.port)
    measure = f"The {LONGEST} longest pauses in a minute at four million entries, against Redis"
    return [Figure(measure, ours / theirs, 2, is_ceiling=True)]
