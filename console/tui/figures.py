"""Bars, plots and the words for states. Each has a shape or a word as well as a colour."""

from collections.abc import Sequence
from datetime import datetime

from archops.config.units import DAY, format_duration, format_rate
from archops.console import wording
from archops.console.tui.text import Line, Span, dim, line
from archops.core.results import Event, Job, Status

_RISING = " ▁▂▃▄▅▆▇█"
_TONES = {
    "good": ("healthy", "online", "ok", "done", "passed"),
    "bad": ("lost", "unreachable", "suspect", "corrupt", "missing", "failed", "error"),
    "warn": (
        "at_risk", "offline", "draining", "paused", "waiting", "interrupted", "holding", "blocked", "unchecked",
        "warning", "below_level", "unknown",
    ),
    "work": ("running",),
}  # fmt: skip
_TONE_OF = {word: tone for tone, words in _TONES.items() for word in words}


def state(word: str) -> Span:
    return Span(word.replace("_", " "), _TONE_OF.get(word, "dim"))


def number(count: int, tone: str = "") -> Span:
    return Span(f"{count:,}", tone if count else "dim")


def percent(share: float) -> str:
    """Never rounded up: 100% means all."""
    return f"{int(share * 100)}%"


def moment(at: float, now: float, seconds: bool = False) -> str:
    when = datetime.fromtimestamp(at)
    if when.date() == datetime.fromtimestamp(now).date():
        return f"{when:%H:%M:%S}" if seconds else f"{when:%H:%M}"
    return f"{when:%m-%d %H:%M}" if abs(now - at) < 300 * DAY else f"{when:%Y-%m-%d}"


def bar(share: float, cells: int, tone: str = "work") -> Line:
    full = min(max(int(share * cells + 0.5), share > 0), cells - (share < 1))
    return line(Span("━" * full, tone), Span("─" * (cells - full), "track"))


def progress(job: Job, cells: int) -> Line:
    return bar(
        job.fraction, cells, {"done": "good", "failed": "bad", "running": "work"}.get(job.state, "warn")
    )


def health_bar(status: Status, cells: int) -> Line:
    """One file in danger among millions still gets a cell."""
    risk, lost = (max(round(n / status.files * cells), 1) if n else 0 for n in (status.at_risk, status.lost))
    risk = min(risk, cells - lost)
    return line(Span("█" * (cells - risk - lost), "good"), Span("▓" * risk, "warn"), Span("✗" * lost, "bad"))


def spark(values: Sequence[float], cells: int, tone: str = "work") -> Span:
    values = values[-cells:]
    top = max(values, default=0)
    marks = (_RISING[max(round(value / top * 8), 2) if value else 1] for value in values)
    return Span("".join(marks).rjust(cells, _RISING[1]), tone if top else "track")


def plot(rates: Sequence[float], cells: int, rows: int) -> list[Line]:
    """Columns of bytes a second, the newest at the right, beside their scale."""
    room = max(cells - 11, 1)
    each = max(min(room // max(len(rates), 1), 3), 1)
    values = [value for value in rates for _ in range(each)][-room:]
    top = max(values, default=0)
    labels = {rows - 1: "0"} | ({0: format_rate(top)} if top else {})
    return [
        line(dim(f"{labels.get(n, ''):>9} "), Span("│", "track"), " " * (room - len(values)), row)
        for n, row in enumerate(columns(values, top, rows, "work"))
    ]


def columns(values: Sequence[float], top: float, rows: int, tone: str) -> list[Line]:
    """A cell for each value, in which `top` fills all the rows."""

    def cell(value: float, row: int) -> str:
        floor = (row == 0) * (2 if value and rows == 1 else 1)
        return _RISING[min(max(round(value / (top or 1) * rows * 8) - row * 8, floor), 8)]

    return [line(Span("".join(cell(value, row) for value in values), tone)) for row in reversed(range(rows))]


def outlook(job: Job, now: float) -> Span:
    """When it will be over, or why nobody can say."""
    if (left := job.seconds_left) is not None:
        return Span(f"{format_duration(left)} left" if left < 600 else f"ends {moment(now + left, now)}")
    if job.state == "holding":
        return Span(f"held until {moment(job.not_before or now, now)}", "warn")
    if job.waits_for:
        return Span(f"waits for {job.waits_for}", "warn")
    return (
        dim(f"{job.state} {moment(job.finished_at, now)}")
        if job.state == "done" and job.finished_at
        else state(job.state)
    )


def about(event: Event) -> str:
    subject = " ".join(filter(None, (event.store and f'"{event.store}"', wording.place(event))))
    return f"{subject}: {event.message}" if event.path else f"{subject} {event.message}".strip()


def event_line(event: Event, now: float) -> Line:
    sign = {"error": Span("✗ ", "bad"), "warning": Span("▲ ", "warn")}.get(event.severity, dim("· "))
    kind = f"{event.kind} " if event.path else ""
    return line(dim(moment(event.at, now) + " "), sign, kind + about(event))
