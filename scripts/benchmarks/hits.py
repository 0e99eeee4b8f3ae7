"""The server's CPU time for an HTTP hit: against HAProxy and nginx, with hooks, and with the Redis tier."""

import json
import subprocess
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import peers
from figure import Figure
from redis_server import redis
from servers import REPOSITORY, SERVER_CORE, cpu_nanoseconds, larder
from wrk import CONNECTIONS, KEYS, Contender

KV = "/v1/caches/kv/entry?key="
# For each contender, in microseconds.
Round = dict[Contender, float]


def price_of_one_kib() -> str:
    price = {"max_age_ms": 3_600_000, "tags": ["brand:4"], "padding": ""}
    return json.dumps(price | {"padding": "x" * (1024 - len(json.dumps(price)))})


def hooked_module() -> Path:
    build = [REPOSITORY / "scripts/build-policies", "--for-tests"]
    return Path(subprocess.check_output(build, text=True).strip()) / "examples/hooked.wasm"


def cost(contender: Contender, process: int, keys: int) -> float:
    before = cpu_nanoseconds(process)
    requests = contender.measure(1, keys).requests
    return (cpu_nanoseconds(process) - before) / requests / 1000


def middle(results: list[Round], of: Callable[[Round], float]) -> float:
    return median(map(of, results))


def ratio(results: list[Round], ours: Contender, *rivals: Contender) -> float:
    return middle(results, lambda costs: costs[ours] / min(costs[rival] for rival in rivals))


def run(rounds: int) -> list[Figure]:
    value, module = price_of_one_kib(), hooked_module()
    with ExitStack() as stack:
        origin = stack.enter_context(peers.fixed_origin(value))
        config = "".join(f'caches.{cache}.origin.http = "http://127.0.0.1:{origin}/"\n' for cache in ("kv", "price", "hooked", "article"))
        alone = stack.enter_context(larder(config, SERVER_CORE, extra=module))
        with_redis = stack.enter_context(larder(config + stack.enter_context(redis()).config, SERVER_CORE, extra=module))
        nginx_server = stack.enter_context(peers.nginx_cache(origin, 2 * KEYS))
        haproxy_server = stack.enter_context(peers.haproxy_cache(origin))
        processes = {
            (nginx := Contender("nginx", nginx_server.port, KV)): nginx_server.process,
            (haproxy := Contender("HAProxy", haproxy_server.port, KV)): haproxy_server.process,
            (price := Contender("Larder, price", alone.port, "/v1/caches/price/entry?sku=")): alone.process,
            (hooked := Contender("Larder, key hook", alone.port, "/v1/caches/hooked/entry?key=K")): alone.process,
            (article := Contender("Larder, article", alone.port, "/v1/caches/article/entry?id=")): alone.process,
            (kv := Contender("Larder, kv", alone.port, KV)): alone.process,
            (shared := Contender("Larder, kv, Redis", with_redis.port, KV)): with_redis.process,
        }
        contenders = list(processes)
        for contender in contenders:
            contender.warm(value)
        with peers.no_request_reaches(origin):
            # Back and forth, so that a drift in the machine's speed favours nobody.
            one, many = (
                [{each: cost(each, processes[each], keys) for each in contenders[:: (-1) ** turn]} for turn in range(rounds)]
                for keys in (1, KEYS)
            )

    print(f"CPU for a hit, in µs: 1 KiB values, {CONNECTIONS} connections, medians of {rounds} rounds\n")
    print(f"{'':20}{'one key':>9}{f'{KEYS:,} keys':>13}")
    for each in contenders:
        print(f"{each.name:20}{median(costs[each] for costs in one):9.2f}{median(costs[each] for costs in many):13.2f}")
    return [
        Figure("CPU for an HTTP hit on price, against the cheaper of HAProxy and nginx", ratio(one, price, haproxy, nginx), 0.8, is_ceiling=True),
        Figure(f"The same on {KEYS:,} keys", ratio(many, price, haproxy, nginx), 0.8, is_ceiling=True),
        Figure("The same with a key hook and a refresh hook", ratio(many, hooked, haproxy, nginx), 0.8, is_ceiling=True),
        Figure("A hit with those hooks, against one with none", ratio(many, hooked, kv), 1.1, is_ceiling=True),
        Figure("A hit on article, against one on kv", ratio(many, article, kv), 1.05, is_ceiling=True),
        Figure("A hit with the Redis tier on, against off", ratio(many, shared, kv), 1.05, is_ceiling=True),
    ]
