"""The cache that writes single columns behind, to a prepared table, and what is known of each of its rows."""

from dataclasses import dataclass, field

from history import Change, Exchange, Mode, Reach
from keys import Cache, Key

COLUMNS = ("title", "colour", "size")
# Fewer than a node has connections, so that flushes which wait for locks leave some for other caches.
ROWS = 15
# The table's constraint refuses a value that ends in this.
REFUSED_MARK = "!"

# The number of the write that each column holds, or None for NULL. A missing row is all NULL.
Columns = dict[str, int | None]


@dataclass(slots=True, eq=False)
class Write:
    """A row's writes are numbered in order, by one writer at a time."""

    number: int
    # What it puts in each of its columns. It names the row and the number.
    text: str
    # A deletion has none.
    columns: tuple[str, ...]
    # None until it is answered, and for what the table starts with.
    exchange: Exchange | None = None

    @property
    def is_deletion(self) -> bool:
        return not self.columns

    @property
    def is_refused(self) -> bool:
        return self.text.endswith(REFUSED_MARK)

    @property
    def change(self) -> Change | None:
        """None unless it was acknowledged."""
        if self.exchange is None or self.exchange.status not in (200, 202, 204):
            return None
        return Change(self.exchange, {}, Reach.OWN_NODE if self.exchange.status == 202 else Reach.EVERY_NODE)


@dataclass(eq=False)
class Row:
    key: Key
    writes: list[Write] = field(default_factory=list)
    # By column, the newest refused write that no good one is known to have replaced.
    refusals: dict[str, Write] = field(default_factory=dict)

    # As of the last change that the table has logged.
    in_table: Columns = field(default_factory=lambda: dict.fromkeys(COLUMNS, 0))
    # The newest write that each column has ever held.
    highest: dict[str, int] = field(default_factory=lambda: dict.fromkeys(COLUMNS, 0))
    # The table has had this deletion, or a later one.
    deleted: int = -1

    # As of the end of the last round: the oldest write that each column may show, and how many writes there were.
    floors: dict[str, int] = field(default_factory=lambda: dict.fromkeys(COLUMNS, 0))
    settled: int = 1

    # For this round: by column, the newest good write that a refused one may have replaced before its flush.
    replaced: dict[str, int] = field(default_factory=dict)
    # A write with an unknown outcome may land at any time, so none follows it in its round.
    is_frozen: bool = False
    was_dropped: bool = False

    @property
    def id(self) -> str:
        return str(self.key.parts["id"])

    @property
    def this_round(self) -> list[Write]:
        return self.writes[self.settled :]

    def issue(self, columns: tuple[str, ...], is_refused: bool = False) -> Write:
        number = len(self.writes)
        write = Write(number, f"{self.id}:{number}{REFUSED_MARK * is_refused}", columns)
        if is_refused:
            [column] = columns
            self.refusals[column] = write
            for earlier in self.this_round:
                if earlier.columns == columns and not earlier.is_refused and earlier.number > self.highest[column]:
                    self.replaced[column] = earlier.number
        self.writes.append(write)
        return write

    def numbers_in(self, value: object) -> Columns | None:
        """For the columns that a value has. None if it holds anything that was not written to this row."""
        if value is None:
            return dict.fromkeys(COLUMNS)
        if not isinstance(value, dict) or value.get("id", self.id) != self.id:
            return None
        numbers: Columns = {}
        for column in value.keys() - {"id"}:
            text = value[column]
            digits = str(text).rpartition(":")[2].removesuffix(REFUSED_MARK)
            write = self.writes[int(digits)] if digits.isdecimal() and int(digits) < len(self.writes) else None
            if text is None and column in COLUMNS:
                numbers[column] = None
            elif write and write.text == text and column in write.columns:
                numbers[column] = write.number
            else:
                return None
        # Every write sets a column.
        return numbers if held(numbers) else None

    def newest_deletion(self, before: int | None = None) -> int:
        numbers = range(len(self.writes) if before is None else before)
        return next((number for number in reversed(numbers) if self.writes[number].is_deletion), -1)

    def outdating(self, column: str, number: int | None, deletion: int) -> list[tuple[Write, Change]]:
        """This round's good, acknowledged writes that a column lacks. If it is NULL, it is as of `deletion`."""
        later = self.writes[max(self.settled, (deletion if number is None else number) + 1) :]
        return [
            (write, change)
            for write in later
            if (column in write.columns and not write.is_refused) or (write.is_deletion and number is not None)
            if (change := write.change)
        ]

    def is_replaced(self, write: Write, column: str) -> bool:
        return not write.is_deletion and write.number <= self.replaced.get(column, -1)

    def end_round(self) -> None:
        self.floors = {column: self.deleted if number is None else number for column, number in self.in_table.items()}
        self.settled = len(self.writes)
        self.replaced.clear()
        self.is_frozen = self.was_dropped = False


def held(columns: Columns) -> list[int]:
    return [number for number in columns.values() if number is not None]


def spell(columns: Columns) -> str:
    if not held(columns):
        return "no row"
    numbers = ((column, columns[column]) for column in COLUMNS if column in columns)
    return ", ".join(f"{column} {'NULL' if number is None else number}" for column, number in numbers)


class Cards:
    def __init__(self) -> None:
        self.cache = Cache("product-card", Mode.BEHIND, partition_parts=(), is_in_database=True)
        for index in range(ROWS):
            self.cache.add({"id": str(index)})
        self.rows = {key: Row(key) for key in self.cache.keys}
        self.by_id = {row.id: row for row in self.rows.values()}
        for row in self.rows.values():
            row.issue(COLUMNS)
