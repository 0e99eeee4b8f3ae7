"""The `users` table, as another program sees it: through one `psql`, with no relay between."""

import asyncio
import json
from asyncio.subprocess import PIPE, Process

from history import Version
from keys import Key
from postgres_server import Postgres

# The server is never crashed, and a busy disk must not look like an origin's fault.
SET_UP = [
    "ALTER SYSTEM SET fsync = off",
    "SELECT pg_reload_conf()",
    "CREATE TABLE users (id text PRIMARY KEY, email text UNIQUE, label text, version integer)",
]


class Database:
    process: Process

    def __init__(self, server: Postgres) -> None:
        self.server = server
        self.turn = asyncio.Lock()

    async def start(self) -> None:
        self.process = await asyncio.create_subprocess_exec(*self.server.psql(), stdin=PIPE, stdout=PIPE)
        for statement in SET_UP:
            await self.run(statement)

    async def run(self, statement: str) -> str:
        assert self.process.stdin and self.process.stdout
        async with self.turn:
            self.process.stdin.write(f"{statement};\n\\echo :done\n".encode())
            return (await self.process.stdout.readuntil(b":done\n")).decode().removesuffix(":done\n")

    async def write(self, key: Key, version: Version) -> None:
        row = json.dumps({**key.parts, **key.value(version)})
        given = f"json_populate_record(null::users, $row${row}$row$)"
        update = "email = excluded.email, version = excluded.version"
        await self.run(
            f"INSERT INTO users SELECT * FROM {given} ON CONFLICT (id) DO UPDATE SET {update}"
            if version.exists
            else f"DELETE FROM users WHERE id = ({given}).id"
        )

    async def versions(self) -> dict[str, int]:
        """By label."""
        return dict(json.loads(await self.run("SELECT coalesce(json_object_agg(label, version), '{}') FROM users")))

    async def close(self) -> None:
        if self.process.returncode is None:
            self.process.kill()
        await self.process.wait()
