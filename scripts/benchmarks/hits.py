"""Hits a second on one core, against nginx and Varnish."""

import json
from contextlib import ExitStack
from statistics import median

import peers
from servers import SERVER_CORE, larder, verdict
from wrk import CONNECTIONS, KEYS, Contender

TARGET = 1.6
KV = "/v1/caches/kv/entry?key="
PRICE = "/v1/caches/price/entry?sku="


def price_of_one_kib() -> str:
    price = {"max_age_ms": 3_600_000, "tags": ["brand:4"], "padding": ""}
    return json.dumps(price | {"padding": "x" * (1024 - len(json.dumps(price)))})


def run(rounds: int, seconds: int) -> None:
    value = price_of_one_kib()
    with ExitStack() as stack:
        origin = stack.enter_context(peers.fixed_origin(value))
        config = f"""
            caches.kv.origin.http = "http://127.0.0.1:{origin}/{{key}}"
            caches.price.origin.http = "http://127.0.0.1:{origin}/{{sku}}"
        """
        node = stack.enter_context(larder(config, SERVER_CORE))
        nginx = Contender("nginx", stack.enter_context(peers.nginx_cache(origin, KEYS)), KV)
        varnish = Contender("Varnish", stack.enter_context(peers.varnish(origin)), KV)
        ours = [Contender("Larder, kv", node.port, KV), Contender("Larder, price", node.port, PRICE)]
        contenders = [nginx, varnish, *ours]
        for contender in contenders:
            contender.warm(value)
        results = [{each: each.measure(seconds) for each in contenders} for _ in range(rounds)]

    print(f"1 KiB values, {KEYS} keys, {CONNECTIONS} connections, medians of {rounds} rounds\n")
    print(f"{'':22}{'hits/s':>9}{'p99 ms':>9}{'x faster peer':>15}")
    for each in contenders:
        rate = median(result[each].per_second for result in results)
        p99 = median(result[each].p99_ms for result in results)
        ratio = median(
            result[each].per_second / max(result[nginx].per_second, result[varnish].per_second)
            for result in results
        )
        target = f"  target {TARGET}: {verdict(ratio >= TARGET)}"
        print(f"{each.name:22}{rate:9,.0f}{p99:9.2f}{ratio:15.2f}{target if each in ours else ''}")
