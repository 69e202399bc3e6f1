"""Whatever the faults and the orders, the engine keeps its rules. `make soak` tries 1,000 seeds."""

import math

import pytest

from archops.config.drill.scenario import EVENTS
from tests.sim.drill.playing import SOAK, random_drill, run

_SEEDS = [pytest.param(n, marks=[pytest.mark.slow] * (n >= 2)) for n in range(1000 if SOAK else 48)]


@pytest.mark.parametrize("seed", _SEEDS)
def test_no_last_good_copy_is_removed_and_no_wrong_bytes_are_returned(seed):
    text, orders = random_drill(seed)
    outcome, world = run(text, *orders, seed=seed)
    assert outcome.violations == []
    assert [event.message for event in world.log if "internal error" in event.message] == []
    assert {event.kind for event in world.log} <= set(EVENTS)


_PAIR = """
title: A pair
duration: {duration}
archive:
  stores:
    a: {{profile: disk-server, latent: {latent}, read_damage: 0, bandwidth: 100GB/s}}
    b: {{profile: disk-server, latent: {latent}, read_damage: 0, bandwidth: 100GB/s}}
  levels:
    default: {{copies: 2, audit: {{every: {every}, segments: 1}}}}
  suspect: {{copies: 100000}}
  collections:
    c: {{files: {files}, file_size: 1GB}}
"""


@pytest.mark.parametrize(
    ("files", "seeds"), [(300, 1), pytest.param(1000, 10 if SOAK else 3, marks=pytest.mark.slow)]
)
def test_unattended_losses_from_rot_agree_with_the_closed_form(files, seeds):
    """With a full audit every A for the time T, a file in c copies is lost with 1 - (1 - q(A)^c)^(T/A)."""
    text = _PAIR.format(duration="4y", latent=0.25, every="1y", files=files)
    lost = sum(run(text, seed=seed)[0].files_lost for seed in range(seeds))
    chance, unaudited = 1 - (1 - (1 - math.exp(-0.25)) ** 2) ** 4, (1 - math.exp(-1)) ** 2
    error = math.sqrt(files * seeds * chance * (1 - chance))
    assert abs(lost - files * seeds * chance) < 3 * error < files * seeds * (unaudited - chance) / 2


_MOVE = """
title: A move
duration: 10d
archive:
  wear: 0
  stores: {a: {profile: disk-server}, b: {profile: disk-server}}
  levels: {default: {copies: 1}}
  collections: {c: {files: 20, stores: [a]}}
timeline: [{fault: FAULT}]
"""


def test_the_truth_shows_no_harm_from_a_target_that_garbles():
    outcome, _ = run(_MOVE.replace("FAULT", "bad-writes, store: b"), (1, "migrate a b"))
    assert (outcome.violations, outcome.files_lost) == ([], 0)


def test_the_truth_shows_no_reader_given_rot():
    outcome, _ = run(_MOVE.replace("FAULT", "rot, store: a, count: 5"), (1, "restore c"))
    assert (outcome.violations, outcome.files_lost) == ([], 5)
