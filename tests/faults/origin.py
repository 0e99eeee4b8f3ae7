"""The HTTP origin. It reads a value first and replies later, so that changes overtake loads."""

import asyncio
import json
from collections.abc import Callable
from random import Random
from urllib.parse import parse_qsl

from checker import KEYS_NEVER_COLLIDE, Checker
from client import Message, MessageProtocol
from history import Flushed, Load, Mode, Violation
from keys import Cache, Key


def dawdle(random: Random) -> float:
    """Mostly brief, and now and then long enough for several changes to pass."""
    return random.uniform(0.02, 0.15) if random.random() < 0.1 else random.uniform(0, 0.008)


class Origin:
    def __init__(self, caches: list[Cache], checker: Checker, random: Random) -> None:
        self.checker = checker
        self.random = random
        self.loop = asyncio.get_running_loop()
        self.keys = {parse(f"/{cache.name}?{key.query}"): key for cache in caches for key in cache.keys}
        self.by_target: dict[str, Key] = {}
        self.stalled_until = 0.0
        self.is_failing = False

    async def start(self) -> None:
        self.listener = await self.loop.create_server(lambda: Visit(self), "127.0.0.1", 0, backlog=1024)
        self.port: int = self.listener.sockets[0].getsockname()[1]

    def url(self, cache: Cache) -> str:
        query = "&".join(f"{name}={{{name}}}" for name in cache.keys[0].parts)
        return f"http://127.0.0.1:{self.port}/{cache.name}?{query}"

    def serve(self, visit: "Visit", request: Message) -> None:
        method, target, _ = request.head.split(" ", 2)
        key = self.by_target.get(target) or self.keys.get(parse(target))
        if key is None:
            self.checker.record(Violation(KEYS_NEVER_COLLIDE, f"the origin was asked for {target}, which is no key"))
            return visit.reply(400)
        self.by_target[target] = key
        if self.is_failing and self.random.random() < 0.7:
            return self.fail(visit, key, method, request.body)
        delay = dawdle(self.random)
        if self.random.random() < 0.5:
            delay += max(0, self.stalled_until - self.loop.time())
        if method == "GET":
            self.read(visit, key, delay)
        else:
            # A flush lasts long enough for a newer write to land meanwhile.
            self.after(delay, lambda: self.write(key, method, request.body))
            self.after(delay + (0.02 if key.mode is Mode.BEHIND else 0.001), lambda: visit.reply(204))

    def after(self, delay: float, action: Callable[[], None]) -> None:
        self.loop.call_later(delay, action)

    def read(self, visit: "Visit", key: Key, delay: float) -> None:
        version, now = key.at_origin, self.loop.time()
        self.checker.record(Load(key, version.number, now, now + delay))
        status, body = (200, json.dumps(key.value(version))) if version.exists else (404, "")
        self.after(delay, lambda: visit.reply(status, body))

    def write(self, key: Key, method: str, body: bytes) -> None:
        """It takes writes in whatever order they come."""
        timeline = self.checker.timelines[key]
        if method == "DELETE":
            # A deletion carries no number, so it is taken for the newest.
            version = timeline.newest_absence(None)
        else:
            value = json.loads(body)
            version = timeline.numbered(value["version"]) if value["label"] == key.label else None
        if version is None:
            summary = f"the origin was sent a {method} {body!r} for {key.label}, which nobody had made"
            return self.checker.record(Violation(KEYS_NEVER_COLLIDE, summary))
        before, key.state.at_origin = key.at_origin, version
        if key.mode is Mode.BEHIND:
            # For the order of flushes, a deletion is taken for the first that the origin lacked.
            lacked = (later for later in timeline.versions[before.number + 1 :] if not later.exists)
            flushed = version if version.exists else next(lacked, version)
            self.checker.record(Flushed(key, flushed.number, self.loop.time()))

    def fail(self, visit: "Visit", key: Key, method: str, body: bytes) -> None:
        if self.random.random() < 0.5:
            return visit.reply(500)
        # The worst kind: the change is made, and the caller cannot tell.
        if method != "GET":
            self.write(key, method, body)
        visit.transport.abort()


def parse(target: str) -> tuple[str, frozenset[tuple[str, str]]]:
    path, _, query = target.partition("?")
    return path, frozenset(parse_qsl(query, keep_blank_values=True))


class Visit(MessageProtocol):
    def __init__(self, origin: Origin) -> None:
        self.origin = origin

    def message_received(self, message: Message) -> None:
        self.origin.serve(self, message)

    def reply(self, status: int, body: str = "") -> None:
        if not self.transport.is_closing():
            self.transport.write(f"HTTP/1.1 {status} -\r\ncontent-length: {len(body)}\r\n\r\n{body}".encode())
