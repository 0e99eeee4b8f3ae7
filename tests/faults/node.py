"""One Larder node, with links of its own to Redis and PostgreSQL."""

import asyncio
import json
import shutil
from contextlib import suppress
from pathlib import Path

import settings
from client import Client
from history import Mode
from keys import Cache
from origin import Origin
from process import CannotRun, Server, reserve_port
from relay import Relay
from servers import REPOSITORY


def duration(seconds: float) -> str:
    return f'"{seconds * 1000:.0f}ms"'


class Node(Server):
    def __init__(self, index: int, folder: Path, program: Path, redis_port: int, database_port: int) -> None:
        super().__init__(folder)
        self.index = index
        self.program = program
        self.to_redis = Relay(redis_port)
        self.to_database = Relay(database_port)
        self.client = Client(self.port)
        self.resp_reservation = reserve_port()
        self.resp_port: int = self.resp_reservation.getsockname()[1]
        self.is_up = False
        self.takes_requests = True
        self.most_resident = 0
        # Held by the fault that has chosen this node.
        self.turn = asyncio.Lock()
        (folder / "policies").mkdir()
        for module in (REPOSITORY / "policies").glob("*.wasm"):
            shutil.copy(module, folder / "policies")

    def configure(self, caches: list[Cache], origin: Origin, feed: str, redis: str, data_dir: Path) -> None:
        database = f'postgres = "postgres://app@127.0.0.1:{self.to_database.port}/postgres"'
        # Each node has its own copy of what was pushed, and all share what is compiled.
        (data_dir / "compiled").mkdir(parents=True, exist_ok=True)
        (self.folder / "data").mkdir()
        (self.folder / "data" / "compiled").symlink_to(data_dir / "compiled")
        lines = [
            f'listen = "127.0.0.1:{self.port}"',
            f'resp_listen = "127.0.0.1:{self.resp_port}"',
            f'memory.max_size = "{settings.MAX_MEMORY}B"',
            'data_dir = "data"',
            "accept_pushes = true",
            f"limits.compile_timeout = {duration(settings.COMPILE_PATIENCE)}",
            "[redis]",
            redis,
            f"max_lag = {duration(settings.MAX_LAG)}",
            f"timeout = {duration(settings.REDIS_TIMEOUT)}",
            f"claim_lifetime = {duration(settings.CLAIM_LIFETIME)}",
            "[defaults]",
            f"load_timeout = {duration(settings.LOAD_TIMEOUT)}",
            'remember_absence = "1m"',
            # A dependent cache that holds its source's row has versions to check, which a count has not.
            "[caches.user-count]",
            f'origin = {{ {database}, query = "select * from users where id = :role", returns = "row" }}',
        ]
        for cache in caches:
            lines += [f"[caches.{cache.name}]", f'write = "{cache.mode.value}"']
            if cache.is_in_database and cache.mode is Mode.BEHIND:
                lines += [f'origin = {{ {database}, table = "cards" }}']
            elif cache.is_in_database:
                lines += [f'origin = {{ {database}, table = "users", feed = "{feed}" }}', "follow = true"]
            else:
                lines += [f'origin = {{ http = "{origin.url(cache)}" }}']
            if cache.mode is Mode.BEHIND:
                lines += [
                    f"flush_interval = {duration(settings.FLUSH_INTERVAL)}",
                    f"sync_interval = {duration(settings.SYNC_INTERVAL)}",
                    f"reconcile_interval = {duration(settings.RECONCILE_INTERVAL)}",
                ]
        (self.folder / "larder.toml").write_text("\n".join(lines) + "\n")

    def fake_clock(self) -> None:
        """From its next start, `set_clock` moves its system clock within a second."""
        library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
        if not library:
            raise CannotRun("libfaketime is not installed")
        self.set_clock("+0")
        self.environment |= {"LD_PRELOAD": str(library), "FAKETIME_TIMESTAMP_FILE": str(self.folder / "clock")}
        self.environment |= {"FAKETIME_CACHE_DURATION": "1", "FAKETIME_DONT_FAKE_MONOTONIC": "1", "NO_FAKE_STAT": "1"}

    def set_clock(self, offset: str) -> None:
        (self.folder / "clock.new").write_text(f"{offset}\n")
        (self.folder / "clock.new").rename(self.folder / "clock")

    def close(self) -> None:
        super().close()
        self.resp_reservation.close()

    async def start(self) -> None:
        await self.launch([str(self.program), "serve"])
        self.client = Client(self.port)
        self.is_up = True

    def peak_resident(self) -> int:
        """In bytes, over all its processes. The kernel keeps each one's peak, so none is missed."""
        if self.is_up and self.process:
            with suppress(OSError, IndexError):
                status = Path(f"/proc/{self.process.pid}/status").read_text()
                self.most_resident = max(self.most_resident, int(status.partition("VmHWM:")[2].split()[0]) << 10)
        return self.most_resident

    def kill(self) -> None:
        self.peak_resident()
        self.is_up = False
        super().kill()
        self.client.close()

    async def is_in_touch_with_redis(self) -> bool:
        answer = await self.client.send("GET", "/readyz")
        return answer.status == 200 and json.loads(answer.body)["status"] != "degraded"

    def install(self, name: str, module: bytes) -> None:
        draft = self.folder / "draft"
        draft.write_bytes(module)
        draft.rename(self.folder / "policies" / f"{name}.wasm")
