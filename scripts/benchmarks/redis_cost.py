"""What Larder's requests cost Redis, against its own plain commands, and what a pipeline achieves."""

import json
import subprocess
import time
from collections.abc import Callable
from statistics import median

from figure import Figure
from redis_server import Redis, redis
from resp import fill
from servers import Larder, cpu_nanoseconds, free_port, larder
from wrk import CONNECTIONS

KEYS = 100_000
SIZE = 100
TAGS = 2000
# So that nearly every read is a hit in Redis, and none in memory.
FORGETFUL = "caches.kv.max_entries = 1\n"


def load(port: int, name: str, count: int, connections: int = CONNECTIONS, depth: int = 16) -> float:
    """Returns the requests a second."""
    options = f"-p {port} -c {connections} -P {depth} -r {KEYS} -n {count}"
    command = f"redis-benchmark {options} {name} kv:__rand_int__".split()
    began = time.perf_counter()
    subprocess.run(command + ["x" * SIZE] * (name == "SET"), check=True, capture_output=True, timeout=300)
    return count / (time.perf_counter() - began)


def cost(server: Redis, count: int, work: Callable[[], object]) -> float:
    """Redis's CPU for each of so many requests, in microseconds."""
    before = cpu_nanoseconds(server.process)
    work()
    return (cpu_nanoseconds(server.process) - before) / count / 1000


def against_plain(name: str, plain: Redis, tier: Redis, port: int, rounds: int) -> float:
    def pair() -> tuple[float, float]:
        theirs = cost(plain, 500_000, lambda: load(plain.port, name, 500_000))
        return cost(tier, 100_000, lambda: load(port, name, 100_000)), theirs

    costs = [pair() for _ in range(rounds)]
    ours, theirs = map(median, zip(*costs, strict=True))
    alone = cost(tier, 10_000, lambda: load(port, name, 10_000, connections=1, depth=1))
    print(f"Redis's CPU for a {name}: {ours:.2f} µs by Larder, {theirs:.2f} µs plain; {alone:.1f} µs one at a time")
    return median(ours / theirs for ours, theirs in costs)


def following(tier: Redis, port: int, rounds: int) -> None:
    """What each further node costs Redis."""

    def costs() -> tuple[float, float]:
        write = median(cost(tier, 50_000, lambda: load(port, "SET", 50_000)) for _ in range(rounds))
        return write, cost(tier, 20, lambda: time.sleep(20))

    write, idle = costs()
    with larder(tier.config), larder(tier.config), larder(tier.config), larder(tier.config):
        more_write, more_idle = costs()
    per_write, per_second = (more_write - write) / 4, (more_idle - idle) / 4
    print(f"each further node: {per_write:.2f} µs for each write, and {per_second:.0f} µs each second")


def tags(tier: Redis, node: Larder) -> None:
    def invalidate(tags: range) -> None:
        node.ok("POST", "/v1/invalidate", json.dumps([{"tag": f"brand:{tag}"} for tag in tags]))

    def one_by_one() -> None:
        for tag in range(TAGS):
            invalidate(range(tag, tag + 1))

    before = tier.figure("used_memory:")
    alone = cost(tier, TAGS, one_by_one)
    size = (tier.figure("used_memory:") - before) / TAGS
    batched = cost(tier, TAGS, lambda: invalidate(range(TAGS, 2 * TAGS)))
    print(f"Redis's CPU for a tag: {alone:.0f} µs alone, {batched:.0f} µs in a batch; {size / 1000:.1f} kB until swept")


def run(rounds: int) -> list[Figure]:
    port, names = free_port(), [f"kv:{key:012}" for key in range(KEYS)]
    with redis() as plain, redis() as tier, larder(f"resp_listen = {port}\n{tier.config}{FORGETFUL}") as node:
        fill(plain.port, names, SIZE)
        fill(port, names, SIZE)
        hit, write = (against_plain(name, plain, tier, port, rounds) for name in ("GET", "SET"))
        if b'"misses":0,' not in node.ok("GET", "/v1/caches/kv"):
            raise SystemExit("not every GET was a hit")
        rates = [
            (load(port, "SET", 100_000), load(port, "SET", 50_000, connections=1, depth=64)) for _ in range(rounds)
        ]
        many, one = map(median, zip(*rates, strict=True))
        print(f"writes a second: {many:,.0f} from 50 connections, {one:,.0f} from one at pipeline 64")
        following(tier, port, rounds)
    with redis() as tier, larder(tier.config) as node:
        tags(tier, node)
    gain = median(many / one for many, one in rates)
    return [
        Figure("Redis's CPU for a hit in Redis, against a plain GET", hit, 3, is_ceiling=True),
        Figure("Redis's CPU for a write, against a plain SET", write, 10, is_ceiling=True),
        Figure("Writes a second from 50 connections, against one at pipeline 64", gain, 2, is_ceiling=True),
    ]
