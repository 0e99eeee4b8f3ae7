"""A Redis server, and what it says of itself."""

import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from servers import free_port, pinned, running, scratch


@dataclass(frozen=True)
class Redis:
    port: int
    process: int

    @property
    def config(self) -> str:
        return f'redis.url = "redis://127.0.0.1:{self.port}"\n'

    def ask(self, *command: str) -> str:
        arguments = ["redis-cli", "-p", str(self.port), *command]
        return subprocess.run(arguments, check=True, capture_output=True, text=True).stdout

    def figure(self, label: str) -> int:
        found = re.search(rf"^{label}(\d+)", self.ask("INFO", "everything"), re.MULTILINE)
        return int(found[1]) if found else 0

    def round_trips(self) -> int:
        return self.figure("cmdstat_evalsha:calls=") + self.figure("cmdstat_exec:calls=")


@contextmanager
def redis(*settings: str, core: int | None = None) -> Iterator[Redis]:
    with scratch() as folder:
        port = free_port()
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        with running(pinned(core, [*command, *settings]), port, folder) as server:
            yield Redis(port, server.pid)
