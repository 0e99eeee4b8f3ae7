"""A TCP link between one node and one server, which can be cut, silenced or delayed."""

import asyncio
from collections import deque
from typing import cast


class Relay:
    def __init__(self, server_port: int) -> None:
        self.server_port = server_port
        self.loop = asyncio.get_running_loop()
        self.ends: set[End] = set()
        self.is_cut = False
        self.is_silent = False
        self.delay = 0.0

    async def start(self) -> None:
        self.listener = await self.loop.create_server(lambda: End(self), "127.0.0.1", 0)
        self.port: int = self.listener.sockets[0].getsockname()[1]

    def cut(self) -> None:
        self.is_cut = True
        for end in list(self.ends):
            end.queue.clear()
            end.transport.abort()

    def heal(self) -> None:
        """What was sent into the silence arrives now, as TCP would have it, even if its sender has gone."""
        self.is_cut, self.is_silent, self.delay = False, False, 0.0
        for end in list(self.ends):
            end.deliver()

    def close(self) -> None:
        self.listener.close()
        self.cut()


class End(asyncio.Protocol):
    """One socket of a relayed connection. It passes what it reads to its peer."""

    def __init__(self, relay: Relay, peer: "End | None" = None) -> None:
        self.relay = relay
        self.peer = peer
        # When each piece is due. None ends the stream.
        self.queue: deque[tuple[float, bytes | None]] = deque()
        self.timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.relay.ends.add(self)
        if self.relay.is_cut:
            self.transport.abort()
        if self.peer:
            self.peer.peer = self
            self.peer.deliver()
        elif not self.relay.is_cut:
            self.connecting = asyncio.create_task(self.connect())

    async def connect(self) -> None:
        try:
            await self.relay.loop.create_connection(lambda: End(self.relay, self), "127.0.0.1", self.relay.server_port)
        except OSError:
            self.transport.abort()
            self.relay.ends.discard(self)

    def data_received(self, data: bytes) -> None:
        self.enqueue(data)

    def connection_lost(self, _: Exception | None) -> None:
        self.enqueue(None)
        if self.relay.is_cut:
            self.relay.ends.discard(self)

    def enqueue(self, data: bytes | None) -> None:
        self.queue.append((self.relay.delay and self.relay.loop.time() + self.relay.delay, data))
        if not self.timer:
            self.deliver()

    def deliver(self) -> None:
        if self.timer:
            self.timer.cancel()
            self.timer = None
        while self.queue and self.peer and not self.relay.is_silent:
            due, data = self.queue[0]
            if due and due > self.relay.loop.time():
                self.timer = self.relay.loop.call_at(due, self.deliver)
                return
            self.queue.popleft()
            if data is None:
                self.peer.transport.close()
                self.relay.ends.discard(self)
            elif not self.peer.transport.is_closing():
                self.peer.transport.write(data)
