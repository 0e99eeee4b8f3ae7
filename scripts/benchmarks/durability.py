"""Write-behind against write-through, and what a snapshot costs."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from figure import Figure, print_table
from postgres_server import postgres
from redis_server import redis
from servers import Larder, larder, scratch, verdict
from wrk import Contender

ROUNDS = 11
SNAPSHOT_ROUNDS = 7
ROW = json.dumps({"name": "A user", "role": "member"})


def writes(cache: str, remark: str) -> Figure:
    settings = ("--appendonly", "yes")
    with postgres() as database, redis(*settings) as one, redis(*settings) as other:
        database.run("CREATE TABLE items (id integer PRIMARY KEY, email text, role text, name text)")
        origin = f'caches.{cache}.origin = {{ postgres = "{database.url()}", table = "items" }}\n'
        with (
            larder(f'{one.config}{origin}caches.{cache}.write = "behind"') as behind,
            larder(f'{other.config}{origin}caches.{cache}.write = "through"') as through,
        ):
            path = f"/v1/caches/{cache}/entry?id="
            pair = [Contender("behind", behind.port, path, ROW), Contender("through", through.port, path, ROW)]
            rates = [[each.measure(3).per_second for each in pair] for _ in range(ROUNDS)]
    ratio = median(fast / slow for fast, slow in rates)
    fast, slow = (median(column) for column in zip(*rates))
    print(f"writes a second to {remark}: {fast:,.0f} behind, {slow:,.0f} through: {ratio:.1f} times")
    return Figure(f"Write-behind against write-through, for {remark}", ratio, 5)


def writes_with_a_dependent() -> Figure:
    return writes("users", "a cache with an index and a dependent")


@dataclass(frozen=True)
class Cost:
    seconds: float
    extra_mebibytes: float


def timed(node: Larder, path: str) -> Cost:
    """The extra memory is how far the peak rose above both the start and the end."""
    Path(f"/proc/{node.process}/clear_refs").write_text("5")
    before, began = node.resident_mebibytes(), time.perf_counter()
    node.ok("POST", f"/v1/caches/kv/{path}")
    seconds = time.perf_counter() - began
    held = max(before, node.resident_mebibytes()) if path.endswith("restore") else before
    return Cost(seconds, max(0, node.resident_mebibytes("VmHWM") - held))


def snapshot(entries: int) -> float:
    with scratch() as folder:
        config = f'memory.max_size = "2 GiB"\ncaches.kv.snapshot.store = "{folder}"'
        with larder(config) as restorer, larder(config) as saver:
            saver.fill(entries, "x" * 100)
            time.sleep(2)
            saving = timed(saver, "snapshots")
            restoring = timed(restorer, "snapshots/restore")
            if json.loads(restorer.ok("GET", "/v1/caches/kv"))["memory"]["entries"] != entries:
                raise SystemExit("not every entry was restored")
            held = saver.resident_mebibytes()
    print(f"{entries:,} entries in {held:.0f} MiB: ", end="")
    print(f"saved in {saving.seconds:.2f} s with {saving.extra_mebibytes:.0f} MiB more, ", end="")
    print(f"restored in {restoring.seconds:.2f} s with {restoring.extra_mebibytes:.0f} MiB more")
    return saving.seconds + restoring.seconds


def run() -> None:
    print_table([writes("song", "a plain cache"), writes_with_a_dependent()])
    ratio = median(snapshot(1_000_000) / snapshot(100_000) for _ in range(SNAPSHOT_ROUNDS))
    print(f"ten times the entries: {ratio:.1f} times the time  target 12: {verdict(ratio <= 12)}")
