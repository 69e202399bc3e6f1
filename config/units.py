"""Sizes, rates, durations and times, as people write and read them."""

import re
from datetime import datetime

_SIZES = {"b": 1} | {
    unit + suffix: base**power
    for power, unit in enumerate("kmgtpe", 1)
    for suffix, base in (("b", 1000), ("ib", 1024))
}
HOUR = 3600
DAY = 24 * HOUR
YEAR = 8766 * HOUR
_DURATIONS = {"s": 1, "min": 60, "h": HOUR, "d": DAY, "w": 7 * DAY, "mo": YEAR // 12, "y": YEAR}


def _split(text: str) -> tuple[float, str]:
    found = re.fullmatch(r"\s*(\d{1,18}(?:\.\d+)?|\.\d+)\s*([A-Za-z]*)\s*", text)
    return (float(found[1]), found[2].lower()) if found else (0, "?")


def parse_size(text: str) -> int:
    number, unit = _split(text)
    if unit == "" and number == 0:
        return 0
    if unit not in _SIZES or number * _SIZES[unit] >= 2**63:
        raise ValueError(f"{text!r} is not a size; write it like 50MB (decimal) or 50MiB (binary)")
    return round(number * _SIZES[unit])


def parse_rate(text: str) -> int:
    """Bytes a second."""
    try:
        rate = parse_size(re.sub(r"/[sS]\s*$", "", text))
    except ValueError:
        rate = 0
    if rate < 1:
        raise ValueError(f"{text!r} is not a rate; write it like 20MB/s or 20MiB/s")
    return rate


def parse_duration(text: str) -> float:
    """Seconds."""
    number, unit = _split(text)
    if unit == "m":
        raise ValueError(f"{text!r} is ambiguous; write {number:g}min or {number:g}mo")
    if unit not in _DURATIONS:
        raise ValueError(f"{text!r} is not a duration; write it like 90s, 30min, 10h, 7d, 2w, 6mo or 25y")
    return number * _DURATIONS[unit]


def parse_time(text: str) -> float:
    """An ISO 8601 time, local unless it carries an offset, as seconds since the epoch."""
    try:
        return datetime.fromisoformat(text.strip()).timestamp()
    except (ValueError, OverflowError):
        raise ValueError(f"{text!r} is not a time; write it like 2026-03-01 or 2026-03-01T14:30") from None


def format_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.0f} {unit}" if unit == "B" or size >= 99.95 else f"{size:.1f} {unit}"
        size /= 1000
    return f"{size:.1f} PB"


def format_rate(rate: float) -> str:
    return f"{format_size(rate)}/s"


def exact_rate(rate: int | None) -> str:
    """In a form that `parse_rate` reads back to the same number; empty for none."""
    fitting = [
        (rate // _SIZES[u.lower()], u)
        for u in ("B", "kB", "KiB", "MB", "MiB", "GB", "GiB")
        if rate and not rate % _SIZES[u.lower()]
    ]
    return "{}{}/s".format(*min(fitting)) if fitting else ""


def format_duration(seconds: float) -> str:
    """Rounded to one unit, in a form that `parse_duration` reads."""
    for unit, below in (("s", 120), ("min", 2 * HOUR), ("h", 2 * DAY), ("d", YEAR)):
        if seconds < below:
            return f"{max(seconds, 0) / _DURATIONS[unit]:.0f}{unit}"
    return f"{seconds / YEAR:.1f}".removesuffix(".0") + "y"


def format_time(moment: float, timespec: str = "seconds") -> str:
    """ISO 8601, local, with its offset."""
    return datetime.fromtimestamp(moment).astimezone().isoformat(timespec=timespec)


def counted(count: int, noun: str) -> str:
    """`1 file`, `2,000 files`, `3 copies`."""
    if count != 1:
        noun = noun[:-1] + "ies" if re.search("[^aeiou]y$", noun) else noun + "s"
    return f"{count:,} {noun}"
