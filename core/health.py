"""What copies add up to. Pure functions.

The catalogue stores no health. It stores each version's *pattern*, such as `1o,2c`: a good
copy in store 1 and a corrupt one in store 2. It keeps totals for each pattern, and health is
worked out from those with today's levels and store states. So a changed level or a suspect
store shows at once, and `status` costs the same for ten files as for ten million.
"""

from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum, StrEnum
from functools import lru_cache
from typing import Any

from archops.config.schema import Level

PERSISTENT = 2
"""Checks in a row that must fail to read a copy before it stops counting."""

BETWEEN_VERSIONS = "|"


class Verdict(StrEnum):
    OK = "ok"
    CORRUPT = "corrupt"
    MISSING = "missing"


class Mark(StrEnum):
    """How one copy stands."""

    OK = "o"
    CORRUPT = "c"
    MISSING = "m"
    UNREADABLE = "u"
    RETIRING = "r"
    TWIN = "t"
    """The same inode as an earlier copy of its version."""


DAMAGED = (Mark.CORRUPT, Mark.MISSING)
BAD = (*DAMAGED, Mark.UNREADABLE)
Marks = Mapping[int, Mark]


class Health(IntEnum):
    """Worst first."""

    LOST = 0
    AT_RISK = 1
    HEALTHY = 2

    @property
    def word(self) -> str:
        return self.name.lower()


def pattern(copies: Iterable[Sequence[Any]]) -> str:
    """From (store id, verdict, unreadable, retiring, place) of each copy, in store order."""
    parts, places = [], []
    for store_id, verdict, unreadable, retiring, place in copies:
        if retiring and verdict != "corrupt":  # missing is what a retiring copy is meant to become
            mark = "r"
        elif verdict != "ok":
            mark = verdict[0]
        elif unreadable >= PERSISTENT:
            mark = "u"
        elif place is not None and place in places:
            mark = "t"
        else:
            mark = "o"
            places.append(place)
        parts.append(f"{store_id}{mark}")
    return ",".join(parts)


@lru_cache(4096)
def marks(of_version: str) -> Marks:
    return {int(part[:-1]): Mark(part[-1]) for part in of_version.split(",") if part}


def each_version(of_file: str) -> list[Marks]:
    return [marks(part) for part in of_file.split(BETWEEN_VERSIONS)]


def spans(level: Level, domains: Sequence[Mapping[str, str]]) -> dict[str, int]:
    """How many values of each domain that the level names these stores cover. Unstated counts for none."""
    return {name: len({d[name] for d in domains if name in d}) for name in level.distinct}


def shortfall(level: Level, domains: Sequence[Mapping[str, str]]) -> int:
    """The fewest further copies that could meet the level, given the good copies' domains."""
    lacking = [level.distinct[name] - count for name, count in spans(level, domains).items()]
    return max(0, level.copies - len(domains), *lacking)


def gaps(level: Level, domains: Sequence[Mapping[str, str]]) -> int:
    """All that is lacking, added up. Unlike `shortfall`, it falls with every copy that helps at all."""
    lacking = [level.distinct[name] - count for name, count in spans(level, domains).items()]
    return sum(max(gap, 0) for gap in (level.copies - len(domains), *lacking))


def demand(level: Level) -> str:
    """A level in words: `2 copies, 2 distinct by site`."""
    spread = "".join(f", {n} distinct by {name}" for name, n in level.distinct.items() if n > 1)
    return f"{level.copies} {'copy' if level.copies == 1 else 'copies'}{spread}"
