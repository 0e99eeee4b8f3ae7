"""Runs three nodes under a random workload and random faults, and checks Larder's promises."""

import argparse
import asyncio
import gc
import secrets
import signal
import sys
from math import inf
from pathlib import Path
from random import Random
from time import monotonic

import report
from audit import Audit
from ballast import keep_weighing
from checker import Checker
from cluster import Cluster, running_cluster
from nemesis import Nemesis
from process import CannotRun
from reloads import MODULES, keep_reloading
from servers import PROGRAM
from shipping import keep_shipping
from topologies import TOPOLOGIES
from watchdog import keep_watching_database, keep_watching_node, keep_watching_origin
from workload import Workload

LONG_RUN = 1_000_000
# A short run goes on for up to this many, until enough has succeeded.
ROUNDS_TO_TELL = 10
PROGRESS_INTERVAL = 30
VIOLATED, INCONCLUSIVE = 1, 2


def arguments() -> argparse.Namespace:
    def path(text: str) -> Path:
        return Path(text).resolve()

    parser = argparse.ArgumentParser(prog="scripts/faults", description=__doc__, allow_abbrev=False)
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**6), help="default: a random one")
    parser.add_argument("--operations", type=int, help=f"stop after this many requests (default: {LONG_RUN:,})")
    parser.add_argument("--seconds", type=float, help="stop after this long")
    parser.add_argument("--callers", type=int, default=16, help="on each node (default: 16)")
    parser.add_argument("--feed", choices=["triggers", "replication"], default="triggers", help="of the followed table (default: triggers)")
    parser.add_argument("--redis", choices=TOPOLOGIES, default="single", help="how Redis is arranged (default: single)")
    parser.add_argument("--program", type=path, default=PROGRAM, help="test this binary, and build none")
    parser.add_argument("--data-dir", type=path, help="keep compiled policies here")
    parser.add_argument("--logs", type=path, help="a folder for the servers' logs, and the two rounds before a violation")
    given = parser.parse_args()
    if given.operations is None:
        given.operations = LONG_RUN if given.seconds is None else inf
    if given.seconds is None:
        given.seconds = inf
    return given


async def play(cluster: Cluster, given: argparse.Namespace) -> None:
    checker, seed = cluster.checker, given.seed
    workload, nemesis = Workload(cluster, seed, given.callers), Nemesis(cluster, Random(f"{seed} nemesis"))
    audit = Audit(cluster, Random(f"{seed} audit"))
    start = reported = monotonic()
    async with asyncio.TaskGroup() as group:
        turns = {name: asyncio.Lock() for name in MODULES}
        chores = [keep_reloading(cluster, Random(f"{seed} reloads"), turns), keep_watching_database(cluster)]
        chores += [keep_shipping(cluster, Random(f"{seed} shipping"), turns)]
        chores += [cluster.card_table.keep_checking_log(), keep_watching_origin(cluster)]
        chores += [keep_watching_node(cluster, node) for node in cluster.nodes]
        chores += [keep_weighing(cluster, node) for node in cluster.nodes]
        background = [group.create_task(chore) for chore in chores]
        while not checker.violations:
            await workload.run_during(nemesis.play_round())
            if not checker.violations:
                await audit.run()
            is_enough = checker.tally.total >= given.operations or monotonic() - start >= given.seconds
            is_telling = not checker.tally.shortfall() or checker.tally.rounds >= ROUNDS_TO_TELL
            if is_enough and nemesis.has_dealt_every_kind and is_telling:
                break
            if monotonic() - reported > PROGRESS_INTERVAL:
                reported = monotonic()
                print(f"{reported - start:5.0f} s: {checker.tally.total:,} operations", flush=True)
        for task in background:
            task.cancel()


async def run(given: argparse.Namespace) -> int:
    task = asyncio.current_task()
    assert task
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(stop, task.cancel)
    print(f"Seed {given.seed}", flush=True)
    checker = Checker()
    origin_random = Random(f"{given.seed} origin")
    async with running_cluster(checker, origin_random, given.program, given.feed, given.redis, given.data_dir, given.logs) as cluster:
        start = monotonic()
        await play(cluster, given)
        print(report.summary(checker.tally, monotonic() - start))
        if checker.violations:
            print(report.violations(checker.violations, given.seed, start))
            if given.logs:
                given.logs.mkdir(parents=True, exist_ok=True)
                (given.logs / "rounds.log").write_text(report.in_full(checker.last_round + checker.this_round, start))
            return VIOLATED
    if shortfall := checker.tally.shortfall():
        raise CannotRun(f"too little succeeded to mean anything: {shortfall}")
    print(f"No violation with seed {given.seed}")
    return 0


# A history has few cycles, and looking through it often would stall the callers.
gc.set_threshold(50_000, 10, 100)
try:
    sys.exit(asyncio.run(run(arguments())))
except asyncio.CancelledError:
    print("Interrupted", file=sys.stderr)
    sys.exit(INCONCLUSIVE)
except CannotRun as reason:
    print(f"Inconclusive: {reason}", file=sys.stderr)
    sys.exit(INCONCLUSIVE)
