"""What each of PostgreSQL's feeds costs the application and an idle database, and how soon a change shows."""

import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median

from figure import Figure
from postgres_server import Postgres, postgres
from servers import PROGRAM, Larder, cpu_nanoseconds, larder

ROWS = 100_000
CLIENTS = 4
SECONDS = 3
UPDATES = 100
IDLE_SECONDS = 20
FEEDS = ("triggers", "replication")


@contextmanager
def following(server: Postgres, feed: str) -> Iterator[Larder]:
    """A node that follows the table named after this feed."""
    origin = f'caches.users.origin = {{ postgres = "{server.url()}", table = "{feed}", feed = "{feed}" }}\n'
    with larder(origin) as node:
        subprocess.run([PROGRAM, "origin", "prepare", "users"], cwd=node.folder, check=True, capture_output=True)
        (node.folder / "larder.toml").write_text(f"{origin}caches.users.follow = true")
        time.sleep(1.5)
        yield node
        if b'"feed_error":null' not in node.ok("GET", "/v1/caches/users"):
            raise SystemExit(f"the feed by {feed} has failed")


def updates_per_second(server: Postgres, table: str) -> float:
    script = f"\\set id random(1, {ROWS})\nUPDATE {table} SET name = md5(name) WHERE id = :id;\n"
    command = ["pgbench", "-n", "-Mprepared", f"-c{CLIENTS}", f"-T{SECONDS}", "-f-", server.url()]
    report = subprocess.run(command, input=script, check=True, capture_output=True, text=True).stdout
    return float(re.findall(r"tps = ([\d.]+)", report)[0])


def delay_ms(server: Postgres, node: Larder, table: str) -> float:
    """From the commit of an update to reading it, as a median."""
    delays: list[float] = []
    with subprocess.Popen(server.psql(), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as psql:
        assert psql.stdin and psql.stdout
        for row in range(1, UPDATES + 1):
            path = f"/v1/caches/users/entry?id={row}"
            node.ok("GET", path)
            # Spreads the updates over the polling interval.
            time.sleep(row % 10 / 200)
            print(f"UPDATE {table} SET role = 'admin' WHERE id = {row} RETURNING id;", file=psql.stdin, flush=True)
            psql.stdout.readline()
            committed = time.perf_counter()
            while b"admin" not in node.ok("GET", path):
                time.sleep(0.0002)
            delays.append((time.perf_counter() - committed) * 1000)
    return median(delays)


def idle_percent(server: Postgres) -> float:
    """Of one core, for the processes that serve Larder."""
    listed = server.run("SELECT pid FROM pg_stat_activity WHERE application_name = 'larder'")
    processes = [int(line) for line in listed.split()]
    before = sum(map(cpu_nanoseconds, processes))
    time.sleep(IDLE_SECONDS)
    return (sum(map(cpu_nanoseconds, processes)) - before) / IDLE_SECONDS / 1e7


def run(rounds: int) -> list[Figure]:
    shares: dict[str, list[float]] = {feed: [] for feed in FEEDS}
    delays: dict[str, float] = {}
    with postgres("logical") as server:
        for table in ("plain", *FEEDS):
            server.run(f"""
                CREATE TABLE {table} (id integer PRIMARY KEY, email text UNIQUE, role text, name text);
                INSERT INTO {table} SELECT n, n || '@example.org', 'member', md5(n::text)
                FROM generate_series(1, {ROWS}) n""")
        server.run("VACUUM ANALYZE")
        for feed in FEEDS:
            with following(server, feed) as node:
                idle, delays[feed] = idle_percent(server), delay_ms(server, node, feed)
            print(f"by {feed}: an update shows in {delays[feed]:.1f} ms; idle, it takes {idle:.2f}% of a core")
        for _ in range(rounds):
            for feed in FEEDS:
                # With no node running, as a WAL sender reads every table's changes.
                plain = updates_per_second(server, "plain")
                with following(server, feed):
                    shares[feed].append(updates_per_second(server, feed) / plain)
    print(f"one-row updates by triggers, against no feed: {median(shares['triggers']):.2f} of {plain:,.0f} a second")
    delay = delays["replication"] / delays["triggers"]
    return [
        Figure("One-row updates with replication, against no feed", median(shares["replication"]), 0.9),
        Figure("Time until an update shows: replication against polling", delay, 0.2, is_ceiling=True),
    ]
