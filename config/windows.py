"""The times of the week in which a worker may use a store."""

import re
from dataclasses import dataclass
from datetime import datetime

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_SHAPE = re.compile(r"(?:([a-z]{3})(?:-([a-z]{3}))?)?\s*(?:(\d\d?):([0-5]\d)\s*-\s*(\d\d?):([0-5]\d))?")


@dataclass(frozen=True)
class Window:
    """Local time. A window that passes midnight belongs to the day on which it opens."""

    text: str
    days: frozenset[int]
    opens: int
    closes: int

    @classmethod
    def parse(cls, text: str) -> "Window":
        found = _SHAPE.fullmatch(text.strip().lower())
        if found and found[0] and all(day in _DAYS for day in found.group(1, 2) if day):
            first = _DAYS.index(found[1] or "mon")
            last = _DAYS.index(found[2] or found[1] or "sun")
            days = frozenset((first + step) % 7 for step in range((last - first) % 7 + 1))
            opens = int(found[3] or 0) * 60 + int(found[4] or 0)
            closes = int(found[5] or 24) * 60 + int(found[6] or 0)
            if opens < 1440 and closes <= 1440 and opens != closes:
                return cls(text.strip(), days, opens, closes)
        raise ValueError(f"{text!r} is not a time window; write it like 22:00-06:00 or sat-sun 08:00-20:00")

    def holds(self, moment: float) -> bool:
        local = datetime.fromtimestamp(moment)
        day, minute = local.weekday(), local.hour * 60 + local.minute
        if self.opens < self.closes:
            return day in self.days and self.opens <= minute < self.closes
        return (day in self.days and minute >= self.opens) or (
            (day - 1) % 7 in self.days and minute < self.closes
        )
