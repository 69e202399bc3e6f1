"""Plays a drill to its debrief, on a screen or without one."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from archops.console import drill_words as words
from archops.console.cli import output
from archops.console.cli.invocation import Invocation, loading
from archops.core.errors import Refused
from archops.storage.names import printable

if TYPE_CHECKING:
    from archops.sim.drill.play import Play


@contextmanager
def _in_utc() -> Iterator[None]:
    """Time windows and the times in events would otherwise make a drill's course depend on where it is played."""
    before = os.environ.get("TZ")
    os.environ["TZ"] = "UTC"
    time.tzset()
    try:
        yield
    finally:
        del os.environ["TZ"]
        os.environ.update({} if before is None else {"TZ": before})
        time.tzset()


def ascii_only(call: Invocation) -> bool:
    from archops.console.tui import look

    return call.ascii or look.terminal_is_ascii()


def on_screen(call: Invocation, play: "Play", record: Path | None) -> int:
    if not call.interactive:
        raise Refused(
            "playing a drill needs a terminal. Without one: archops drill run NAME --operator none|reference"
        )
    with loading():
        from archops.console.tui.drill.app import DrillApp
        from archops.sim.drill.session import Session

    # The screen's thread waits this long for the simulation's, many times a frame.
    sys.setswitchinterval(0.001)
    with _in_utc():
        session = Session(play, record)
        try:
            DrillApp(session, ascii_only=ascii_only(call)).run_in_terminal()
        finally:
            session.close()
    outcome, kept = session.outcome, session.record_to and session.record_to.exists()
    call.say(f"{play.name}: {words.verdict(outcome) if outcome else 'broken off'}, with seed {play.seed}.")
    call.say(
        *[f"Replay it with: archops drill replay {session.record_to}"] * bool(kept),
        *filter(None, [session.unsaved]),
    )
    return 0 if play.scenario.sandbox else 3 if outcome is None else 0 if outcome.passed else 1


def headless(call: Invocation, play: "Play", record: Path | None, compare: bool) -> int:
    who = "recorded" if play.replay else "reference" if play.by_reference else "nothing"
    with _in_utc():
        runs = {who: play.run(record)}
        runs |= {name: rival.run() for name, rival in play.rivals().items() if compare and name != who}
    own, recorded = runs[who], play.replay and play.replay.trace
    data = {key: value for key, value in output.plain(own).items() if key != "samples"}
    data["orders"] = [{"second": at, "order": order} for at, order in own.orders]
    lines = list(_debrief(play, runs))
    if compare:
        data["compared"] = {
            name: {"passed": r.passed, "score": r.score, "files_lost": r.files_lost}
            for name, r in runs.items()
        }
    if recorded:
        data["reproduced"] = recorded == own.trace
    if play.replay and recorded not in (None, own.trace):
        lines.append(
            f"warning: this is not the course that archops {printable(play.replay.archops)} recorded."
        )
    return call.answer(data, lines, 1 if not own.passed else 0 if data.get("reproduced", True) else 3)


def _debrief(play: "Play", runs: words.Runs) -> Iterator[str]:
    own = next(iter(runs.values()))
    yield f"{printable(play.scenario.title)}, seed {own.seed}: {words.verdict(own)}\n"
    rows = [
        (name, limit, *(f"{text}{'' if met else ' missed'}" for text, met in figures))
        for name, limit, figures in words.objective_rows(runs)
    ]
    yield from output.table(("objective", ">at most", *(f">{who}" for who in runs)), rows)
    for episode, courses in words.episodes(runs):
        yield f"\n{words.headline(episode)}"
        yield from (
            f"  {who + ':':11}{', '.join(filter(None, words.course(each)))}" for who, each in courses.items()
        )
    yield from (
        ["", *(f"{words.day(at):>9}  {printable(order)}" for at, order in own.orders)] if own.orders else ()
    )
    yield from (f"\nerror in the engine: {each}. Please report it." for each in own.violations)
    yield f"\ntrace {own.trace}"
