"""A PostgreSQL server with its default settings, and what it says of itself."""

import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from servers import free_port, running, scratch

NOBODY = 65534


@dataclass(frozen=True)
class Postgres:
    port: int

    def url(self) -> str:
        return f"postgres://app@127.0.0.1:{self.port}/postgres"

    def psql(self) -> list[str]:
        return ["psql", "-XqtA", "-v", "ON_ERROR_STOP=1", self.url()]

    def run(self, sql: str) -> str:
        return subprocess.run([*self.psql(), "-c", sql], check=True, capture_output=True, text=True).stdout

    def row_queries(self) -> tuple[int, int]:
        """How many statements have read rows for the cache, and how many rows."""
        totals = "coalesce(sum(calls), 0), coalesce(sum(rows), 0)"
        reply = self.run(f"SELECT {totals} FROM pg_stat_statements WHERE query LIKE 'SELECT to_json%'")
        calls, rows = reply.split("|")
        return int(calls), int(rows)


@contextmanager
def postgres(wal_level: str = "replica") -> Iterator[Postgres]:
    programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=Path())
    # PostgreSQL refuses to run as root.
    demote = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"] * (os.geteuid() == 0)
    with scratch() as folder:
        if demote:
            os.chown(folder, NOBODY, NOBODY)
        initdb = [*demote, str(programs / "initdb"), "--no-sync", "-Uapp", "-Ddata"]
        subprocess.run(initdb, cwd=folder, check=True, capture_output=True)
        server = Postgres(free_port())
        command = [*demote, str(programs / "postgres"), "-Ddata", "-h127.0.0.1", f"-p{server.port}", "-k", ""]
        with running([*command, "--shared_preload_libraries=pg_stat_statements", f"--wal_level={wal_level}"], server.port, folder):
            while subprocess.run(["pg_isready", "-qd", server.url()], check=False).returncode:
                time.sleep(0.05)
            server.run("CREATE EXTENSION pg_stat_statements")
            yield server
