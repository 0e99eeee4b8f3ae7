"""Larder's benchmarks. Each starts the servers that it needs, on loopback."""

import argparse
from pathlib import Path

import durability
import hits
import preload
import reload
import replay
import shared_tier


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.set_defaults(run=lambda _: hits.run(rounds=15, seconds=1))
    commands = parser.add_subparsers(title="benchmarks (default: hits)")

    command = commands.add_parser("hits", help="hits a second, against nginx and Varnish")
    command.add_argument("--rounds", type=int, default=15)
    command.add_argument("--seconds", type=int, default=1)
    command.set_defaults(run=lambda given: hits.run(given.rounds, given.seconds))

    command = commands.add_parser("reload", help="time from dropping a module to its serving")
    command.set_defaults(run=lambda _: reload.run())

    command = commands.add_parser("replay", help="origin loads and hit ratio on an access trace")
    command.add_argument("trace", type=Path, help="a file with one key a line")
    command.add_argument("--entries", type=int, default=1200, help="the size of the bounded run")
    command.set_defaults(run=lambda given: replay.run(given.trace, given.entries))

    command = commands.add_parser("redis", help="hits, lag and invalidation with the Redis tier")
    command.set_defaults(run=lambda _: shared_tier.run())

    command = commands.add_parser("preload", help="a preloaded PostgreSQL table, and updates to it")
    command.set_defaults(run=lambda _: preload.run())

    command = commands.add_parser("durability", help="write-behind, and snapshots")
    command.set_defaults(run=lambda _: durability.run())

    given = parser.parse_args()
    given.run(given)


main()
