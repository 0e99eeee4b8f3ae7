"""Hits a second over HTTP on one core: against nginx and Varnish, with hooks, and with the Redis tier."""

import json
import subprocess
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import peers
from figure import Figure
from redis_server import redis
from servers import REPOSITORY, SERVER_CORE, larder
from wrk import CONNECTIONS, KEYS, Contender, Run

KV = "/v1/caches/kv/entry?key="
Round = dict[Contender, Run]


def price_of_one_kib() -> str:
    price = {"max_age_ms": 3_600_000, "tags": ["brand:4"], "padding": ""}
    return json.dumps(price | {"padding": "x" * (1024 - len(json.dumps(price)))})


def hooked_module() -> Path:
    build = [REPOSITORY / "scripts/build-policies", "--for-tests"]
    return Path(subprocess.check_output(build, text=True).strip()) / "examples/hooked.wasm"


def run(rounds: int) -> list[Figure]:
    value, module = price_of_one_kib(), hooked_module()
    with ExitStack() as stack:
        origin = stack.enter_context(peers.fixed_origin(value))
        caches = ("kv", "price", "hooked", "simple")
        config = "".join(f'caches.{cache}.origin.http = "http://127.0.0.1:{origin}/"\n' for cache in caches)
        alone = stack.enter_context(larder(config, SERVER_CORE, extra=module)).port
        with_redis = stack.enter_context(larder(config + stack.enter_context(redis()).config, SERVER_CORE, extra=module)).port
        keeping_files_open = peers.nginx_cache(origin, f"open_file_cache max={2 * KEYS} inactive=1h;")
        contenders = [
            tuned := Contender("nginx, tuned", stack.enter_context(keeping_files_open), KV),
            varnish := Contender("Varnish", stack.enter_context(peers.varnish(origin)), KV),
            nginx := Contender("nginx", stack.enter_context(peers.nginx_cache(origin)), KV),
            price := Contender("Larder, price", alone, "/v1/caches/price/entry?sku="),
            kv := Contender("Larder, kv", alone, KV),
            shared := Contender("Larder, kv, Redis", with_redis, KV),
            simple := Contender("Larder, no hooks", alone, "/v1/caches/simple/entry?key=K"),
            hooked := Contender("Larder, hooks", alone, "/v1/caches/hooked/entry?key=K"),
        ]
        for contender in contenders:
            contender.warm(value)
        # Back and forth, so that a drift in the machine's speed favours nobody.
        results = [{each: each.measure(1) for each in contenders[:: (-1) ** turn]} for turn in range(rounds)]

    def middle(of: Callable[[Round], float]) -> float:
        return median(map(of, results))

    def ratio(ours: Contender, *rivals: Contender) -> float:
        return middle(lambda runs: runs[ours].per_second / max(runs[rival].per_second for rival in rivals))

    print(f"1 KiB values, {KEYS:,} keys, {CONNECTIONS} connections, medians of {rounds} rounds\n")
    print(f"{'':20}{'hits/s':>9}{'p99 ms':>9}")
    for each in contenders:
        print(f"{each.name:20}{middle(lambda runs: runs[each].per_second):9,.0f}{middle(lambda runs: runs[each].p99_ms):9.2f}")
    print(f"\nLarder on kv, against nginx with open_file_cache: {ratio(kv, tuned):.2f}")
    p99 = middle(lambda runs: runs[kv].p99_ms / min(runs[nginx].p99_ms, runs[varnish].p99_ms))
    return [
        Figure("HTTP hits a second on kv, against the faster of nginx and Varnish", ratio(kv, nginx, varnish), 1.8),
        Figure("The same on price, which has hooks", ratio(price, nginx, varnish), 1.6),
        Figure("99th percentile on kv, against the better of theirs", p99, 1.0, is_ceiling=True),
        Figure("A hit with key and refresh hooks, against one with none", ratio(hooked, simple), 0.9),
        Figure("A hit with the Redis tier on, against off", ratio(shared, kv), 0.95),
    ]
