"""A preloaded PostgreSQL table: its cost, and how fast an update shows."""

import json
import subprocess
import time
from dataclasses import dataclass
from statistics import median

from postgres_server import Postgres, postgres
from servers import PROGRAM, Larder, larder, verdict

ROUNDS = 3
UPDATES = 100
READS = 2000


@dataclass(frozen=True)
class Result:
    seconds: float
    mebibytes: float
    median_ms: float


def measure(rows: int) -> Result:
    with postgres() as server:
        server.run(f"""
            CREATE TABLE users (id integer PRIMARY KEY, email text UNIQUE, role text, name text);
            INSERT INTO users SELECT n, n || '@example.org', 'member', 'User ' || n FROM generate_series(1, {rows}) n;
            ANALYZE users""")
        config = f"""
            memory.max_size = "2 GiB"
            caches.users.origin = {{ postgres = "{server.url()}", table = "users" }}
            caches.users.follow = true
        """
        with larder(config) as node:
            subprocess.run([PROGRAM, "origin", "prepare", "users"], cwd=node.folder, check=True, capture_output=True)
            time.sleep(0.5)
            idle = node.resident_mebibytes()
            (node.folder / "larder.toml").write_text(f'{config}caches.users.eviction = "preload"')
            while describe(node)["preloaded"] is None:
                time.sleep(0.005)
            began = time.perf_counter()
            while not describe(node)["preloaded"]:
                time.sleep(0.01)
            seconds, mebibytes = time.perf_counter() - began, node.resident_mebibytes() - idle
            print(f"{rows:,} rows: preloaded in {seconds:.2f} s and {mebibytes:.0f} MiB")
            time.sleep(1)
            count_reads(node, server, rows)
            return Result(seconds, mebibytes, time_updates(node, server, rows))


def describe(node: Larder) -> dict[str, object]:
    return dict(json.loads(node.ok("GET", "/v1/caches/users")))


def count_reads(node: Larder, server: Postgres, rows: int) -> None:
    before, _ = server.row_queries()
    # Half of these keys have no row.
    for number in range(1, 2 * rows, 4 * rows // READS):
        node.send("GET", f"/v1/caches/users/entry?id={number}")
        node.send("GET", f"/v1/caches/users/entry?email={number}@example.org")
    queries = server.row_queries()[0] - before
    print(f"  {READS:,} reads by id and by email made {queries} queries  target 0: {verdict(queries == 0)}")


def time_updates(node: Larder, server: Postgres, rows: int) -> float:
    _, before = server.row_queries()
    lags: list[float] = []
    with subprocess.Popen(server.psql(), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as psql:
        assert psql.stdin and psql.stdout
        for update in range(UPDATES):
            number = 1 + update * rows // UPDATES
            # Spreads the updates over the feed's polling interval.
            time.sleep(update % 10 / 200)
            print(f"UPDATE users SET role = 'admin' WHERE id = {number} RETURNING id;", file=psql.stdin, flush=True)
            psql.stdout.readline()
            committed = time.perf_counter()
            while b"admin" not in node.ok("GET", f"/v1/caches/users/entry?id={number}"):
                time.sleep(0.001)
            lags.append((time.perf_counter() - committed) * 1000)
    fetched = (server.row_queries()[1] - before) / UPDATES
    print(f"  an update showed in {median(lags):.0f} ms, at worst {max(lags):.0f} ms", end="")
    print(f", and fetched {fetched:.2f} rows  target 100 ms: {verdict(max(lags) <= 100)}")
    return median(lags)


def run() -> None:
    pairs = [(measure(100_000), measure(1_000_000)) for _ in range(ROUNDS)]
    times = median(large.seconds / small.seconds for small, large in pairs)
    memory = median(large.mebibytes / small.mebibytes for small, large in pairs)
    print(f"ten times the rows: {times:.1f} times the time and {memory:.1f} times the memory", end="")
    print(f"  target 12: {verdict(max(times, memory) <= 12)}")
    print(f"an update takes {median(large.median_ms / small.median_ms for small, large in pairs):.2f} times as long")
