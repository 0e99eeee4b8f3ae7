"""One caller of one node. It records each request, and what the answer says."""

import json
from random import Random
from time import monotonic
from typing import Any

from checker import KEYS_NEVER_COLLIDE
from client import Message
from cluster import Cluster
from history import Change, Exchange, Failure, Mode, Read, Violation
from keys import Key
from node import Node


class Caller:
    def __init__(self, cluster: Cluster, node: Node, random: Random) -> None:
        self.cluster = cluster
        self.node = node
        self.random = random
        self.record = cluster.checker.record
        self.has_failed = False

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def on_any_node(self) -> "Caller":
        node = self.random.choice(self.cluster.nodes)
        return Caller(self.cluster, node, self.random) if node.is_up and node.takes_requests else self

    async def send(self, action: str, method: str, path: str, body: str = "", headers: str = "") -> tuple[Exchange, Message]:
        began = monotonic()
        answer = await self.node.client.send(method, path, body, headers)
        status = answer.status
        is_error = status >= 400 and status != 404
        remark = answer.body.decode(errors="replace") if is_error else answer.header("cache-status") or ""
        exchange = Exchange(action, self.node.index, f"{method} {path} {body}", began, monotonic(), status, remark)
        self.record(exchange)
        return exchange, answer

    def failed(self, exchange: Exchange, key: Key, needs_redis: bool = False) -> None:
        self.has_failed = True
        self.record(Failure(exchange, needs_redis or key.mode is Mode.BEHIND, key.cache.is_in_database))

    def saw(
        self,
        exchange: Exchange,
        key: Key,
        value: bytes | str | dict[str, Any] | None,
        presented: Change | None = None,
        alias: str | None = None,
        is_in_list: bool = False,
    ) -> int | None:
        """Returns the number of the version."""
        label = number = None
        if value is not None:
            try:
                fields = value if isinstance(value, dict) else json.loads(value)
                label, number = fields["label"], int(fields["version"])
            except (ValueError, KeyError, TypeError):
                self.record(Violation(KEYS_NEVER_COLLIDE, f"{key.label} was read as {value!r}", [exchange]))
                return None
        self.record(Read(exchange, key, label, number, alias, presented, "stand-in" in exchange.remark, is_in_list))
        return number
