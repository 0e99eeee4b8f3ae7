"""The server's CPU time for a GET and a SET, against Redis. The load generator saturates first, so rates would say little."""

import subprocess
from collections.abc import Iterable
from statistics import median

from figure import Figure
from redis_server import redis
from servers import LOAD_CORE, SERVER_CORE, cpu_nanoseconds, free_port, larder, pinned
from wrk import CONNECTIONS, KEYS

# A command, the depth of its pipeline, how many take about a second, and the target.
MEASURES = [("GET", 16, 500_000, 0.7), ("SET", 16, 500_000, 1.0), ("GET", 1, 60_000, 1.0)]


def fill(port: int, keys: Iterable[str], size: int) -> None:
    value = "x" * size
    commands = "".join(f"*3\r\n$3\r\nSET\r\n${len(key)}\r\n{key}\r\n${size}\r\n{value}\r\n" for key in keys)
    subprocess.run(["redis-cli", "-p", str(port), "--pipe"], input=commands.encode(), check=True, capture_output=True)


def cost(process: int, port: int, name: str, depth: int, count: int) -> float:
    """In microseconds."""
    command = f"redis-benchmark -p {port} -c {CONNECTIONS} -P {depth} -r {KEYS} -n {count} {name} kv:__rand_int__".split()
    before = cpu_nanoseconds(process)
    subprocess.run(pinned(LOAD_CORE, command + ["x" * 1024] * (name == "SET")), check=True, capture_output=True)
    return (cpu_nanoseconds(process) - before) / count / 1000


def run(rounds: int) -> list[Figure]:
    port, figures = free_port(), []
    with redis(core=SERVER_CORE) as peer, larder(f"resp_listen = {port}", SERVER_CORE) as node:
        servers = [(node.process, port), (peer.process, peer.port)]
        for _, each in servers:
            fill(each, (f"kv:{key:012}" for key in range(KEYS)), 1024)
        for name, depth, count, target in MEASURES:
            costs = [[cost(*server, name, depth, count) for server in servers] for _ in range(rounds)]
            ours, theirs = map(median, zip(*costs))
            print(f"CPU for a {name} at pipeline {depth}: Larder {ours:.2f} µs, Redis {theirs:.2f} µs")
            ratio = median(ours / theirs for ours, theirs in costs)
            figures.append(Figure(f"CPU for a {name} at pipeline {depth}, against Redis", ratio, target, is_ceiling=True))
        if b'"misses":0,' not in node.ok("GET", "/v1/caches/kv"):
            raise SystemExit("not every GET was a hit")
    return figures
