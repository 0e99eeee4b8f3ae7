"""The caches and keys of a run, and the values that name them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from urllib.parse import quote, urlencode

from history import Change, Mode, Subject, Version

Parts = Mapping[str, str | int | None]

# Texts that an encoding, a pattern or a query might confuse with each other, or with Larder's own.
AWKWARD = [
    *["a", "A", "a ", " a", "a:b", "a%3Ab", "a%253Ab", "a:", ":a", ":", "a b", "a+b", "a&key=b", "a/../b"],
    *["*", "a*", "?", "[a]", "%", "_", "%null", "null", "%list", "{0}", "{key}", "a\nb", "a\\", "'; --", '"'],
    *["\u00e9", "e\u0301", "7", "07", "7.0", "waiting", "record:a"],
]
NULLABLE = [None, "", "%null", "a:b", "a"]
TAGS = ["brand:1", "brand:*", "brand", "brand:1:", "%all"]


def query_of(parts: Parts) -> str:
    return urlencode({name: part for name, part in parts.items() if part is not None}, quote_via=quote)


@dataclass(eq=False)
class State:
    """What the driver knows of a key."""

    issued: Version | None = None
    # For the database, it is the newest that is known to have been committed.
    at_origin: Version | None = None
    last_change: Change | None = None
    has_writer: bool = False


@dataclass(frozen=True, eq=False)
class Key(Subject):
    cache: "Cache"
    parts: Parts
    tag: str | None = None
    # Past it, a hit starts a refresh in the background.
    max_age_ms: int | None = None
    state: State = field(default_factory=State)

    @cached_property
    def query(self) -> str:
        return query_of(self.parts)

    @cached_property
    def partition(self) -> Parts:
        return {name: self.parts[name] for name in self.cache.partition_parts or ()}

    @cached_property
    def siblings(self) -> list["Key"]:
        return [key for key in self.cache.keys if key.partition == self.partition]

    @property
    def at_origin(self) -> Version:
        assert self.state.at_origin
        return self.state.at_origin

    def alias(self, number: int) -> str | None:
        """A row keeps its address for a few versions, and takes it again later."""
        return f"{number // 3 % 2}@{self.parts['id']}" if self.cache.is_in_database else None

    def issue(self, time: float, exists: bool = True) -> Version:
        number = self.state.issued.number + 1 if self.state.issued else 0
        self.state.issued = Version(self, number, time, exists, self.alias(number))
        return self.state.issued

    def value(self, version: Version) -> dict[str, object]:
        extras = {"email": version.alias, "tags": self.tag and [self.tag], "max_age_ms": self.max_age_ms}
        return {"label": self.label, "version": version.number} | {name: it for name, it in extras.items() if it}

    def item(self, version: Version) -> dict[str, object]:
        """For a batch, where bytes are given as a string."""
        value = self.value(version)
        return {"key": self.parts, "value": json.dumps(value) if self.cache.holds_bytes else value}


@dataclass(eq=False)
class Cache:
    name: str
    mode: Mode
    # None if it has no lists.
    partition_parts: tuple[str, ...] | None = None
    holds_bytes: bool = False
    is_in_database: bool = False
    keys: list[Key] = field(default_factory=list)
    # The application's own numbered changes, which it posts one at a time.
    serial: int = 0
    is_posting: bool = False

    def add(self, parts: Parts, tag: str | None = None, max_age_ms: int | None = None) -> None:
        self.keys.append(Key(f"{self.name}#{len(self.keys)}", self.mode, self, parts, tag, max_age_ms))

    @cached_property
    def path(self) -> str:
        return f"/v1/caches/{self.name}"


def make_caches() -> list[Cache]:
    kv = Cache("kv", Mode.ASIDE, holds_bytes=True)
    prices = Cache("price", Mode.ASIDE)
    for index, text in enumerate(AWKWARD):
        kv.add({"key": text})
        prices.add({"sku": text}, TAGS[index % len(TAGS)], max_age_ms=300 if index % 4 == 0 else None)

    pages = Cache("artist-pages", Mode.ASIDE, partition_parts=("artist",))
    for artist in (1, 11, -1, 2, 3, 4):
        for page, locale in ((1, "en"), (11, "en"), (1, "e*"), (2, "e*"), (1, "1:en")):
            pages.add({"artist": artist, "page": page, "locale": locale})

    artists = Cache("artists", Mode.THROUGH)
    for first in NULLABLE:
        for second in NULLABLE:
            artists.add({"filter": first, "sort": second})

    users = Cache("users", Mode.THROUGH, partition_parts=(), is_in_database=True)
    for text in AWKWARD[::2]:
        users.add({"id": text})

    songs = Cache("song", Mode.BEHIND)
    for number in range(32):
        songs.add({"id": number})

    videos = Cache("new-videos", Mode.BEHIND, partition_parts=())
    for number in range(12):
        videos.add({"page": number})

    return [kv, prices, pages, artists, users, songs, videos]
