"""Where the docs say that a promise ends. Nothing else excuses anything.

Each rule returns the name under which the report counts it. docs/fault-test.md lists them.
"""

from math import inf

from history import Change, Effect, Failure, Fault, Mode, Reach, Read, Subject
from settings import LOAD_TIMEOUT

# A reader may share the fate of a load that began before it did.
SHARED_LOAD = 2 * LOAD_TIMEOUT
LONGEST_WAIT_FOR_OTHERS = 3 * LOAD_TIMEOUT


class Exemptions:
    def __init__(self) -> None:
        # Those of this round only.
        self.faults: list[Fault] = []
        self.round_began = -inf

    def is_settled(self, change: Change) -> bool:
        """A change that has outlived its round was flushed or replayed, and no later fault excuses its loss."""
        return change.exchange.ended < self.round_began

    def struck(self, effect: Effect, since: float = -inf, node: int | None = None) -> list[Fault]:
        return [
            fault
            for fault in self.faults
            if effect in fault.effects and fault.ended >= since and (node is None or fault.node in (None, node))
        ]

    def for_change(self, change: Change, key: Subject) -> str | None:
        """Why a change binds nobody any more."""
        began, node = change.exchange.began, change.exchange.node
        if self.is_settled(change) or not self.struck(Effect.STOPS_NODE, began, node):
            return None
        if change.reach is not Reach.EVERY_NODE:
            return "node stopped before its replay"
        if key.mode is Mode.BEHIND and self.struck(Effect.LOSES_DATA, began):
            return "write lost by both Redis and its node"
        return None

    def for_stale_read(self, read: Read, change: Change) -> str | None:
        if self.is_settled(change):
            return None
        if read.exchange.node != change.exchange.node:
            if read.key.mode is Mode.BEHIND and self.struck(Effect.LOSES_DATA, change.exchange.began):
                return "lost write not yet put back"
            for rollback in self.struck(Effect.ROLLS_BACK, read.exchange.began):
                is_lost = change.exchange.began < rollback.began or Effect.REPLACES_MASTER in rollback.effects
                if is_lost and rollback.began < read.exchange.ended:
                    return "Redis's loss not yet noticed"
        return self.for_change(change, read.key)

    def for_late_flush(self) -> str | None:
        """Why an older write may reach the origin after a newer one. It must still be repaired."""
        causes = (Effect.STALLS_NODE, Effect.STOPS_NODE, Effect.UPSETS_HTTP_ORIGIN, Effect.LOSES_DATA)
        return "late flush" if any(map(self.struck, causes)) else None

    def for_failure(self, failure: Failure) -> str | None:
        exchange = failure.exchange
        if exchange.status == 0:
            return "node killed" if self.struck(Effect.STOPS_NODE, exchange.began, exchange.node) else None
        if exchange.status == 503:
            return "Redis out of reach" if failure.needs_redis and "Redis" in exchange.remark else None
        if exchange.status == 404 and exchange.action == "commit":
            return "transaction lost" if self.struck(Effect.LOSES_DATA) else None
        if exchange.status not in (502, 504):
            return None
        since = exchange.began - SHARED_LOAD
        upset = Effect.UPSETS_DATABASE if failure.uses_database else Effect.UPSETS_HTTP_ORIGIN
        if self.struck(upset, since, exchange.node):
            return "origin at fault"
        if self.struck(Effect.STALLS_NODE, since, exchange.node):
            return "load timed out in a stalled node"
        if exchange.status == 504 and exchange.ended - exchange.began >= LONGEST_WAIT_FOR_OTHERS:
            return "waited out others' loads"
        return None
