import os
import subprocess
from dataclasses import replace

import pytest

from archops.config.drill import recording
from archops.sim.drill.alarms import Urgency
from archops.sim.drill.play import Play
from archops.sim.drill.session import Session
from tests.conftest import ARCHOPS
from tests.sim.drill.playing import SHIPPED, SOAK, play


def test_ten_drills_are_shipped():
    assert len(SHIPPED) >= 10


@pytest.mark.parametrize("seed", range(1, 21 if SOAK else 2))
@pytest.mark.parametrize("name", SHIPPED)
def test_doing_nothing_fails_and_the_reference_passes(name, seed):
    nobody = play(SHIPPED[name], seed)
    nothing, reference = nobody.run(), replace(nobody, by_reference=True).run()
    assert not nothing.passed
    assert [each for each in reference.objectives if not each.met] == []
    assert nothing.score < reference.score == 100
    assert (nothing.violations, reference.violations, nothing.orders) == ([], [], [])


async def test_a_recording_takes_the_same_course_in_another_process_and_at_any_speed(tmp_path):
    first = play(SHIPPED["first-lesson"], 7, by_reference=True).run(record := tmp_path / "run.yaml")
    assert len(first.orders) >= 3
    elsewhere = {**os.environ, "PYTHONHASHSEED": "12345", "TZ": "Asia/Tokyo"}
    done = subprocess.run(
        [ARCHOPS, "drill", "replay", record], env=elsewhere, capture_output=True, check=True
    )
    assert f"trace {first.trace}" in done.stdout.decode()

    session = Session(Play.of(recording.load(record)))
    try:
        await session.advance(10 * 86400)
        await session.rewind()
        step = 0.5
        while not session.over:
            step *= 1.3
            await session.advance(session.glance.now + step, Urgency.EVENT)
        assert (await session.finish()).trace == first.trace
    finally:
        session.close()


def test_another_seed_takes_another_course():
    one, other = (play(SHIPPED["first-lesson"], seed, by_reference=True).run(to=4 * 86400) for seed in (1, 2))
    assert one.trace != other.trace
