"""Drills on screen."""

from contextlib import asynccontextmanager

import pytest

from archops.config.drill import recording, scenario
from archops.console.tui.drill.app import DrillApp
from archops.sim.drill import results
from archops.sim.drill.play import Play
from archops.sim.drill.session import Session
from tests.conftest import ARCHOPS
from tests.console.cli.test_drill import SMALL
from tests.console.tui.driving import Console
from tests.console.tui.test_snapshots import _utc  # noqa: F401
from tests.sim.drill.playing import play
from tests.terminal import Terminal


@asynccontextmanager
async def on_screen(played):
    session = Session(played)
    try:
        async with DrillApp(session).run_test(size=(80, 24)) as pilot:
            await (console := Console(pilot)).settle()
            yield console, session
    finally:
        session.close()


async def test_a_trainee_plays_with_the_ordinary_keys_and_the_replay_seeks():
    async with on_screen(play(SMALL)) as (console, session):
        assert "A bang." in await console.press("escape", "N")
        assert "healthy 100%" in console.text and "DRILL · simulated" in console.text
        assert "only a replay" in await console.press("left")
        assert "at risk 2" in await console.press("a", "enter", "N")
        debrief = await console.press("E", "enter")
        assert "Passed, score 100" in debrief and "reference" in debrief and "2 ✗" in debrief
    ((saved,), _), recorded = results.load(), recording.load(session.record_to)
    assert (saved.passed, [str(given.do) for given in recorded.orders]) == (True, ["audit --all"])

    async with on_screen(Play.of(recorded)) as (console, replay):
        assert "day 2.0 of 20" in await console.press("right", "right")
        assert "this is a replay" in await console.press("a")
        assert "day 1.0 of 20" in await console.press("left")
        await console.press("E")
        assert replay.outcome.trace == session.outcome.trace
    assert len(results.load()[0]) == 1


@pytest.mark.slow
@pytest.mark.parametrize("keys", ["2 enter", "2 a", "2 m enter", "3 enter", "4", "5", "6 enter", "6 h", "7"])
async def test_the_ordinary_screens_and_dialogs_open_in_a_drill(keys):
    async with on_screen(play(SMALL)) as (console, _):
        before = await console.press("escape")
        assert await console.press(*keys.split()) != before


async def test_an_instructor_strikes_by_key_in_the_sandbox_only():
    async with on_screen(play(SMALL.partition("timeline")[0] + "sandbox: true")) as (console, session):
        await console.press("escape", "F", "enter", "down", "down", "=3", "enter", "enter")
        assert [len(incident.hits) for incident in session.drill.world.truth.incidents] == [3]
        assert "at risk 0" in console.text
    async with on_screen(play(SMALL)) as (console, session):
        assert "for the sandbox" in await console.press("escape", "F")


@pytest.mark.slow
def test_from_a_first_start_to_a_debrief_on_a_terminal():
    with Terminal([ARCHOPS]) as terminal:
        terminal.expect("Make an archive here")
        terminal.type("r", "Your first night on call")
        terminal.type("\r", "In 60d, at most")
        terminal.type("q", "healthy 100%")
        terminal.type("P", "Facilities")
        terminal.type("E", "runs unattended")
        terminal.type("\r", "Failed, score")


@pytest.mark.slow
@pytest.mark.parametrize("size", [(80, 24), (140, 40)], ids=["80x24", "wide"])
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("first-lesson", ""), ("first-lesson", "escape N"), ("first-lesson", "escape E enter"),
        ("ingest-surge", "escape N N 8"), ("site-fire", "escape 8 n"), ("sandbox", "escape F"),
    ],
    ids=["briefing", "tutor", "debrief", "equipment", "buy", "fault"],
)  # fmt: skip
def test_snapshots_of_a_drill(snap_compare, name, keys, size):
    async def drive(pilot):
        await (console := Console(pilot)).settle()
        await console.press(*keys.split())

    session = Session(play(scenario.shipped()[name]))
    session.record_to = None
    try:
        assert snap_compare(DrillApp(session), terminal_size=size, run_before=drive)
    finally:
        session.close()
