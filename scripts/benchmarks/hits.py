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
        nginx = Contender("nginx", stack.enter_context(peers.nginx_cache(origin)), KV)
        keeping_files_open = peers.nginx_cache(origin, f"open_file_cache max={2 * KEYS};")
        tuned = Contender("nginx, tuned", stack.enter_context(keeping_files_open), KV)
        varnish = Contender("Varnish", stack.enter_context(peers.varnish(origin)), KV)
        ours = [Contender("Larder, kv", node.port, KV), Contender("Larder, price", node.port, PRICE)]
        contenders = [nginx, tuned, varnish, *ours]
        for contender in contenders:
            contender.warm(value)
        results = [{each: each.measure(seconds) for each in contenders} for _ in range(rounds)]

    print(f"1 KiB values, {KEYS} keys, {CONNECTIONS} connections, medians of {rounds} rounds\n")
    print(f"{'':16}{'hits/s':>9}{'p99 ms':>9}{'x nginx or Varnish':>20}{'x tuned nginx':>15}")
    for each in contenders:
        rate = median(result[each].per_second for result in results)
        p99 = median(result[each].p99_ms for result in results)
        plain, best = (
            median(result[each].per_second / max(result[peer].per_second for peer in rivals) for result in results)
            for rivals in ([nginx, varnish], [tuned])
        )
        target = f"  target {TARGET}: {verdict(plain >= TARGET)}; if tuned, {verdict(best >= TARGET)}"
        print(f"{each.name:16}{rate:9,.0f}{p99:9.2f}{plain:20.2f}{best:15.2f}{target if each in ours else ''}")
