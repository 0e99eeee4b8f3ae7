"""How fast changes travel through the Redis tier, and that memory hits and large invalidations are cheap."""

import json
import time
from statistics import median, quantiles

from hits import KV, price_of_one_kib
from redis_server import Redis, redis
from servers import SERVER_CORE, Larder, larder, verdict
from wrk import KEYS, Contender

ROUNDS = 5
CHANGES = 5000
CLEARINGS = 21


def memory_hits() -> None:
    with redis() as server, larder(server.config, SERVER_CORE) as node:
        node.fill(KEYS, price_of_one_kib())
        # Lets Redis finish the sweep that follows its first use.
        time.sleep(7)
        busy = idle = hits = 0
        for _ in range(ROUNDS):
            before = server.figure("total_commands_processed:")
            hits += int(Contender("Larder", node.port, KV).measure(1).per_second)
            between = server.figure("total_commands_processed:")
            time.sleep(1)
            busy += between - before
            idle += server.figure("total_commands_processed:") - between
        print(f"Redis commands during {hits:,} hits: {busy:,}; in as long an idle time: {idle:,}")

        with larder(server.config) as cold:
            before = server.round_trips()
            for key in range(KEYS):
                cold.ok("GET", f"{KV}{key}")
            print(f"round trips for a Redis hit: {(server.round_trips() - before) / KEYS:.2f}")


def visibility() -> None:
    lags: list[float] = []
    with redis() as server, larder(server.config) as writer, larder(server.config) as reader:
        writer.fill(1, "0")
        for change in range(CHANGES):
            reader.ok("GET", f"{KV}0")
            writer.ok("PUT", f"{KV}0", str(change))
            began = time.perf_counter()
            while reader.ok("GET", f"{KV}0") != str(change).encode():
                pass
            lags.append((time.perf_counter() - began) * 1000)
    p99 = quantiles(lags, n=100)[-1]
    print(f"from a write's reply to having read it on another node: median {median(lags):.2f} ms, ", end="")
    print(f"p99 {p99:.2f} ms  target 5 ms: {verdict(p99 <= 5)}")


def clear_ms(node: Larder, soft: bool) -> float:
    began = time.perf_counter()
    node.ok("POST", "/v1/invalidate", json.dumps([{"cache": "kv", "all": True, "soft": soft}]))
    return (time.perf_counter() - began) * 1000


def slowest_command_ms(server: Redis) -> float:
    slow = json.loads(server.ask("--json", "SLOWLOG", "GET", "-1"))
    return max((record[2] for record in slow), default=0) / 1000


def clearing() -> None:
    with redis() as few, redis() as many, larder(few.config) as small, larder(many.config) as large:
        small.fill(1000, "x" * 100)
        large.fill(1_000_000, "x" * 100)
        many.ask("CONFIG", "SET", "slowlog-log-slower-than", "1000", "slowlog-max-len", "10000")
        many.ask("SLOWLOG", "RESET")
        # A soft invalidation leaves the entries in place, so it can be timed again and again.
        pairs = [(clear_ms(small, True), clear_ms(large, True)) for _ in range(CLEARINGS)]
        ratio = median(big / little for little, big in pairs)
        print(f"invalidating 1,000,000 entries, against 1,000: {ratio:.2f}  target 2: {verdict(ratio <= 2)}")
        print(f"one hard invalidation of each: {clear_ms(large, False):.2f} ms and {clear_ms(small, False):.2f} ms")
        began = time.monotonic()
        while (left := int(many.ask("DBSIZE"))) > 100 and time.monotonic() < began + 600:
            time.sleep(1)
        print(f"{left:,} keys were left after {time.monotonic() - began:.0f} s; ", end="")
        print(f"the slowest command meanwhile took {slowest_command_ms(many):.1f} ms")


def run() -> None:
    memory_hits()
    visibility()
    clearing()
