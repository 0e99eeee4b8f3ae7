"""Redis alone, behind Sentinel or as a cluster, and the ways in which its master changes.

The servers never fail over by themselves, as a busy machine would then make faults that nobody has recorded.
"""

import asyncio
from abc import ABC, abstractmethod
from binascii import crc_hqx
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from pathlib import Path
from random import Random
from time import monotonic
from typing import Any

from process import CannotRun, reserve_port
from resp_client import Refusal, connected
from settings import PATIENCE
from shared_redis import SHARDS, SharedRedis

SLOTS = 16_384
NEVER_MS = 600_000
FAILOVER_MS = 10_000
QUICK_SYNC = ("--repl-diskless-sync-delay", "0", "--repl-ping-replica-period", "1")


async def ask(server: SharedRedis, command: str) -> Any:
    async with connected(server.port) as connection:
        return (await connection.ask(command))[0]


def quoted(word: str) -> str:
    return '"' + "".join(f"\\x{byte:02x}" for byte in word.encode()) + '"'


async def until_says(server: SharedRedis, command: str, wanted: str) -> None:
    deadline = monotonic() + PATIENCE
    while wanted not in str(reply := await ask(server, command)):
        if monotonic() > deadline:
            raise CannotRun(f"Redis answers {command} with {reply}, and not with {wanted}")
        await asyncio.sleep(0.05)


class Topology(ABC):
    """Each master may have one replica, at the same place in its list."""

    def __init__(self, folder: Path, stack: AsyncExitStack) -> None:
        self.folder = folder
        self.stack = stack
        self.masters: list[SharedRedis] = []
        self.replicas: list[SharedRedis] = []
        # By their names in the report.
        self.lossy_changes: dict[str, Callable[[Random], Awaitable[None]]] = {}
        self.orderly_changes: dict[str, Callable[[Random], Awaitable[None]]] = {}

    def server(self, name: str) -> SharedRedis:
        server = SharedRedis(self.folder / name)
        self.stack.callback(server.close)
        return server

    @abstractmethod
    async def start(self) -> None: ...

    @abstractmethod
    def setting(self, relay_port: int) -> str:
        """A node's line in `[redis]`."""

    async def swap(self, place: int) -> None:
        """Notes that a replica has become the master, and waits for the other to follow it."""
        self.masters[place], self.replicas[place] = self.replicas[place], self.masters[place]
        await until_says(self.replicas[place], "INFO replication", "master_link_status:up")


class Single(Topology):
    """Each node reaches it through a relay of its own. The others tell of their servers, which bypasses any relay."""

    async def start(self) -> None:
        self.masters = [self.server("redis")]
        await self.masters[0].start()

    def setting(self, relay_port: int) -> str:
        return f'url = "redis://127.0.0.1:{relay_port}"'


class Sentinel(Topology):
    async def start(self) -> None:
        self.masters, self.replicas = [self.server("redis-0")], [self.server("redis-1")]
        self.sentinels = [self.server(f"sentinel-{index}") for index in range(2)]
        await self.masters[0].start(*QUICK_SYNC)
        await self.replicas[0].start(*QUICK_SYNC, "--replicaof", "127.0.0.1", str(self.masters[0].port))
        await until_says(self.replicas[0], "INFO replication", "master_link_status:up")
        for sentinel in self.sentinels:
            lines = [f"monitor main 127.0.0.1 {self.masters[0].port} 1", f"down-after-milliseconds main {NEVER_MS}"]
            lines += [f"failover-timeout main {FAILOVER_MS}"]
            (sentinel.folder / "sentinel.conf").write_text("".join(f"sentinel {line}\n" for line in lines))
            await sentinel.start("sentinel.conf", "--sentinel")
        self.lossy_changes = {"kill the master": self.kill_master, "fail over from a live master": self.depose_master}
        self.orderly_changes = {"restart a sentinel": self.restart_sentinel}

    def setting(self, relay_port: int) -> str:
        urls = ", ".join(f'"redis://127.0.0.1:{sentinel.port}"' for sentinel in self.sentinels)
        return f'sentinel = {{ urls = [{urls}], master = "main" }}'

    async def promote(self, random: Random) -> None:
        leader, deadline = random.choice(self.sentinels), monotonic() + PATIENCE
        # The other sentinel may undo a promotion that it has not been told of. It is then made again.
        while f"'port', '{self.replicas[0].port}'" not in (master := str(await ask(leader, "SENTINEL MASTER main"))):
            if monotonic() > deadline:
                raise CannotRun("Sentinel does not promote the replica")
            if "failover_in_progress" not in master:
                await ask(leader, "SENTINEL FAILOVER main")
            await asyncio.sleep(0.05)
        for sentinel in self.sentinels:
            await until_says(sentinel, "SENTINEL get-master-addr-by-name main", str(self.replicas[0].port))
        # It may also undo one that the leader has finished, just before it is told.
        await self.replicas[0].ask("REPLICAOF NO ONE")

    async def kill_master(self, random: Random) -> None:
        self.masters[0].kill()
        await self.promote(random)
        await self.masters[0].start(*QUICK_SYNC, "--replicaof", "127.0.0.1", str(self.replicas[0].port))
        await self.swap(0)

    async def depose_master(self, random: Random) -> None:
        """The old master goes on taking writes until it is told."""
        await self.promote(random)
        await asyncio.sleep(random.uniform(0, 1))
        await ask(self.masters[0], f"REPLICAOF 127.0.0.1 {self.replicas[0].port}")
        await self.swap(0)

    async def restart_sentinel(self, random: Random) -> None:
        sentinel = random.choice(self.sentinels)
        sentinel.kill()
        await asyncio.sleep(random.uniform(0.2, 1.5))
        await sentinel.start("sentinel.conf", "--sentinel")


class RedisCluster(Topology):
    MASTERS = 3

    async def start(self) -> None:
        servers = [self.server(f"redis-{index}") for index in range(2 * self.MASTERS)]
        self.masters, self.replicas = servers[: self.MASTERS], servers[self.MASTERS :]
        self.buses = {server: self.stack.enter_context(reserve_port()).getsockname()[1] for server in servers}
        self.ids: dict[SharedRedis, str] = {}
        for epoch, server in enumerate(servers, 1):
            await self.launch(server)
            await server.ask(f"CLUSTER SET-CONFIG-EPOCH {epoch}")
            self.ids[server] = await ask(server, "CLUSTER MYID")
        for place, master in enumerate(self.masters):
            await master.ask(f"CLUSTER ADDSLOTSRANGE {self.first_slot(place)} {self.first_slot(place + 1) - 1}")
        for server in servers[1:]:
            for other in servers[: servers.index(server)]:
                await server.ask(f"CLUSTER MEET 127.0.0.1 {other.port} {self.buses[other]}")
        for master, replica in zip(self.masters, self.replicas, strict=True):
            await until_says(replica, f"CLUSTER REPLICATE {self.ids[master]}", "OK")
            await until_says(replica, "INFO replication", "master_link_status:up")
        await self.until_agreed()
        slots = (crc_hqx(str(shard).encode(), 0) % SLOTS for shard in range(SHARDS))
        self.owners = {slot: next(p for p in range(self.MASTERS) if slot < self.first_slot(p + 1)) for slot in slots}
        self.lossy_changes = {"kill a master": self.kill_master}
        self.orderly_changes = {"fail a master over": self.fail_over, "move a slot": self.move_slot}

    def first_slot(self, place: int) -> int:
        return place * SLOTS // self.MASTERS

    async def launch(self, server: SharedRedis) -> None:
        settings = f"--cluster-enabled yes --cluster-port {self.buses[server]} --cluster-node-timeout 5000"
        settings += " --cluster-replica-no-failover yes"
        await server.start(*settings.split(), *QUICK_SYNC, "--cluster-allow-replica-migration", "no")

    async def until_agreed(self) -> None:
        """Every server knows every replica's master."""
        for server in self.ids:
            await until_says(server, "CLUSTER INFO", "cluster_state:ok")
            for master in self.masters:
                await until_says(server, "CLUSTER NODES", f"slave,nofailover {self.ids[master]}")

    def setting(self, relay_port: int) -> str:
        return "cluster = [" + ", ".join(f'"redis://127.0.0.1:{server.port}"' for server in self.ids) + "]"

    async def kill_master(self, random: Random) -> None:
        place = random.randrange(self.MASTERS)
        self.masters[place].kill()
        await asyncio.sleep(random.uniform(0.05, 0.8))
        await self.replicas[place].ask("CLUSTER FAILOVER TAKEOVER")
        await self.launch(self.masters[place])
        await self.swap(place)
        await self.until_agreed()

    async def fail_over(self, random: Random) -> None:
        place = random.randrange(self.MASTERS)
        # The masters vote to replace one of them only once in twice the node time-out.
        while "role:master" not in await ask(self.replicas[place], "INFO replication"):
            await ask(self.replicas[place], "CLUSTER FAILOVER")
            await asyncio.sleep(0.5)
        await self.swap(place)
        await self.until_agreed()

    async def move_slot(self, random: Random) -> None:
        slot = random.choice(sorted(self.owners))
        old, new = self.owners[slot], (self.owners[slot] + random.randrange(1, self.MASTERS)) % self.MASTERS
        source, target = self.masters[old], self.masters[new]
        await target.ask(f"CLUSTER SETSLOT {slot} IMPORTING {self.ids[source]}")
        await source.ask(f"CLUSTER SETSLOT {slot} MIGRATING {self.ids[target]}")
        while keys := await ask(source, f"CLUSTER GETKEYSINSLOT {slot} 20"):
            names = " ".join(map(quoted, keys))
            moved = await ask(source, f'MIGRATE 127.0.0.1 {target.port} "" 0 20000 KEYS {names}')
            if isinstance(moved, Refusal):
                raise CannotRun(f"a slot cannot be moved: {moved.text}")
            await asyncio.sleep(random.uniform(0, 0.03))
        for master in [target, *(other for other in self.masters if other is not target)]:
            await master.ask(f"CLUSTER SETSLOT {slot} NODE {self.ids[target]}")
        self.owners[slot] = new


TOPOLOGIES: dict[str, Callable[[Path, AsyncExitStack], Topology]] = {
    "single": Single,
    "sentinel": Sentinel,
    "cluster": RedisCluster,
}
