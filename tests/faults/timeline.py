"""One key's versions, and the changes that have outdated them."""

from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Iterator
from math import inf

from history import Change, Flushed, Load, Read, Version

LOADS_KEPT = 64


class Floors:
    """The changes that have raised a key's floor, so in the order of both time and floor."""

    def __init__(self) -> None:
        self.numbers: list[int] = []
        self.changes: list[Change] = []

    def add(self, floor: int, change: Change) -> None:
        if not self.numbers or floor > self.numbers[-1]:
            self.numbers.append(floor)
            self.changes.append(change)

    def outdating(self, rank: float, before: float) -> Iterator[Change]:
        for index in range(bisect_right(self.numbers, rank), len(self.numbers)):
            if self.changes[index].exchange.ended >= before:
                return
            yield self.changes[index]


class Timeline:
    def __init__(self) -> None:
        self.versions: list[Version] = []
        # By the node that is bound at once, or None for all after `max_lag`; and by whether they are soft.
        self.floors: defaultdict[tuple[int | None, bool], Floors] = defaultdict(Floors)
        # An unresolved version may land after later ones, and so ranks with the newest of its round.
        self.ranks: dict[int, float] = {}
        self.loads: deque[Load] = deque(maxlen=LOADS_KEPT)
        self.newest_flush: Flushed | None = None
        self.late_flushes: dict[int, Flushed] = {}

    def rank(self, version: Version) -> float:
        return self.ranks.get(version.number, version.number)

    def numbered(self, number: int) -> Version | None:
        return self.versions[number] if 0 <= number < len(self.versions) else None

    def newest_absence(self, alias: str | None) -> Version | None:
        """The version that best explains an answer of "no such value"."""

        def explains(version: Version) -> bool:
            return not version.exists or (alias is not None and version.alias != alias)

        newest = next(filter(explains, reversed(self.versions)), None)
        unresolved = (self.versions[number] for number in self.ranks)
        return newest and max([newest, *filter(explains, unresolved)], key=self.rank)

    def outdating(self, rank: float, read: Read, node: int | None) -> Iterator[Change]:
        """The changes that had outdated this rank when the read began."""
        for is_soft in (False,) if read.is_stand_in else (False, True):
            floors = self.floors.get((node, is_soft))
            if floors and floors.numbers and floors.numbers[-1] > rank:
                yield from floors.outdating(rank, read.exchange.began)

    def end_round(self, binding: list[tuple[int, Change]]) -> None:
        """Keeps only the highest floors, which bounds the memory that a long run takes."""
        self.floors.clear()
        for is_soft in (False, True):
            alike = [pair for pair in binding if pair[1].is_soft == is_soft]
            if alike:
                self.floors[None, is_soft].add(*max(alike, key=lambda pair: pair[0]))
        newest, hard = len(self.versions) - 1, self.floors[None, False].numbers
        ranks = {number: newest if rank == inf else rank for number, rank in self.ranks.items()}
        self.ranks = {number: rank for number, rank in ranks.items() if not hard or rank >= hard[-1]}
        self.late_flushes.clear()
        self.newest_flush = None
