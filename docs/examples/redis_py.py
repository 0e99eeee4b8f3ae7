"""Read-through and a lease with redis-py. Run `larder serve --demo --resp-listen 7379` first."""

import sys
from collections.abc import Callable

import redis

larder = redis.Redis.from_url(sys.argv[1] if sys.argv[1:] else "redis://127.0.0.1:7379", decode_responses=True)


def get_or_load(key: str, load: Callable[[], str]) -> str | None:
    """Of all the callers that miss at once, one loads. The others wait for its value."""
    value: str | None
    value, lease = larder.execute_command("LARDER.LEASE", key)
    if lease is None:
        return value
    try:
        value = load()
    except Exception:
        larder.execute_command("LARDER.FAIL", key, lease)
        raise
    larder.execute_command("LARDER.FILL", key, lease, value)
    return value


def count_sales() -> str:
    print("loading")
    return "42 sold"


# `song` has an origin, so a plain GET reads through.
print(larder.get("song:7"))

# `kv` has none, so this program loads, and only the first time.
larder.delete("kv:sales")
print(get_or_load("kv:sales", count_sales))
print(get_or_load("kv:sales", count_sales))
