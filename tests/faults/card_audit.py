"""Ends a round for the prepared table: resolves what is set aside, and compares every node with the table."""

import asyncio
import json
from time import monotonic

import card_calls
from caller import Caller
from card_checker import REFUSAL_IS_SET_ASIDE, ROW_IS_WHOLE
from cards import Row, spell
from checker import WRITE_IS_KEPT
from cluster import Cluster, eventually
from history import Exchange, Violation
from settings import MAX_LAG, PATIENCE


class CardAudit:
    def __init__(self, cluster: Cluster, callers: list[Caller], restore_patience: float) -> None:
        self.cluster = cluster
        self.checker = cluster.card_checker
        self.callers = callers
        self.random = callers[0].random
        self.restore_patience = restore_patience
        self.set_aside: dict[Row, str] = {}

    async def run(self) -> None:
        # A second look, as a write may be restored just as the first is taken.
        for _ in range(2):
            if wrong := await self.resolve_everything():
                break
            await asyncio.sleep(MAX_LAG)
            wrong = [each for found in await asyncio.gather(*map(self.compare, self.callers)) for each in found]
            if not wrong:
                return self.checker.end_round()
        for violation in wrong:
            self.checker.record(violation)

    async def resolve_everything(self) -> list[Violation]:
        """The table is checked before each step and after it: no good write waits for one, or is lost by it."""
        deadline = monotonic() + PATIENCE
        while not (wrong := await self.settle()) and self.set_aside:
            if monotonic() > deadline:
                summary = f"is still set aside after {PATIENCE:.0f} s of drops and good writes"
                return [self.checker.violation(REFUSAL_IS_SET_ASIDE, row, summary) for row in self.set_aside]
            for row, write_id in self.set_aside.items():
                await self.resolve(self.random.choice(self.callers), row, write_id)
        return wrong

    async def resolve(self, caller: Caller, row: Row, write_id: str) -> None:
        if row.is_frozen or not row.refusals or caller.chance(0.5):
            return await card_calls.resolve(caller, row, "drop", write_id)
        for column in list(row.refusals):
            await card_calls.send_write(caller, row.key, "overwrite what is set aside", (column,))

    async def settle(self) -> list[Violation]:
        deadline = None
        while await eventually(self.is_flushed):
            await self.cluster.card_table.check_log()
            wrong = list(self.checker.wrong_at_rest(set(self.set_aside)))
            deadline = deadline or monotonic() + self.restore_patience
            if not wrong or monotonic() > deadline:
                return wrong
            await asyncio.sleep(0.1)
        return [Violation(WRITE_IS_KEPT, f"{PATIENCE:.0f} s after the last fault, rows are still unflushed")]

    async def is_flushed(self) -> bool:
        found = await card_calls.unflushed(self.callers[0])
        if found:
            self.set_aside = found[1]
        return found is not None and found[0] == 0

    async def compare(self, caller: Caller) -> list[Violation]:
        cards = self.cluster.cards
        seen = [(row, *await self.read(caller, row)) for row in cards.rows.values()]
        exchange, answer = await caller.send("list rows", "GET", f"{cards.cache.path}/items")
        if exchange.status == 200:
            values = card_calls.listed(answer.body)
            seen += [(row, exchange, values.get(row.id)) for row in cards.rows.values()]
        else:
            caller.failed(exchange, cards.cache.keys[0])
        return [
            self.checker.violation(ROW_IS_WHOLE, row, f"is ({spell(row.in_table)}), and was read as {value}", exchange)
            for row, exchange, value in seen
            if row.numbers_in(value) != row.in_table
        ]

    async def read(self, caller: Caller, row: Row) -> tuple[Exchange, object]:
        """Waits out placeholders, and failures that a fault accounts for."""
        deadline = monotonic() + self.restore_patience
        while True:
            exchange, answer = await caller.send("read a row", "GET", f"{row.key.cache.path}/entry?{row.key.query}")
            if exchange.status == 404:
                return exchange, None
            value = json.loads(answer.body) if exchange.status == 200 else "an error"
            if exchange.status != 200:
                caller.failed(exchange, row.key)
            if (exchange.status == 200 and not card_calls.is_placeholder(value)) or monotonic() > deadline:
                return exchange, value
            await asyncio.sleep(0.01)
