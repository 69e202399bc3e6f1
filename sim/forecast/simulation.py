"""Loss by Monte Carlo. Runs go in blocks, each with its own seed, so the cores do not affect the result."""

import math
from functools import partial

import numpy as np

from archops.sim.forecast import timeline
from archops.sim.forecast.cohorts import Cohorts
from archops.sim.forecast.cores import Cores
from archops.sim.forecast.model import TINY, Floats, Interval, Model, Solution
from archops.sim.forecast.servers import Fleet, Glitching
from archops.sim.forecast.stress import CALM, Stress

BLOCK = 500
FIRST_RUNS, MOST_RUNS = 1000, 64_000
_AFFORDABLE = 2e6
"""Runs times events, beyond which no more runs are added unasked."""
_CLOSE_ENOUGH = 0.1
_COUNTABLE = 1000
"""With fewer files lost in all runs together, their expectation is used in place of their count."""
_Z = 1.959964


def _block(model: Model, seed: int, piece: tuple[int, int]) -> Floats:
    """By run: its weight, its expected share lost, the share that it did lose, and its chance of losing all."""
    number, runs = piece
    rng, line = np.random.default_rng([seed, number]), timeline.lay_out(model)
    fleet, files = Fleet(model, runs, rng), Cohorts(model, runs, rng)
    stress = Stress(model, line, runs, rng) if model.mortal else None
    alike = {
        s.glitches: np.flatnonzero([o.glitches == s.glitches for o in model.servers]) for s in model.servers
    }
    glitching = [(rows, Glitching(kind, len(rows) * runs, rng)) for kind, rows in alike.items() if kind]
    damage = np.array([server.damage for server in model.servers])[:, None]
    for step in range(line.steps):
        start, end = line.times[step : step + 2]
        files.hazard += damage * (end - start)
        for rows, each in glitching:
            files.hazard[rows] += damage[rows] * each.extra_wear(start, end).reshape(-1, runs)
        if stress:
            fleet.live_through(start, end, *stress.draw(step), line.back[step])
        if line.segment[step] >= 0:
            files.audit(line.segment[step], fleet.alive)
        if stress:
            files.refill(due := fleet.due(step), fleet.alive)
            files.hazard[due] = 0
            fleet.revive(due)
    files.settle(fleet.alive)
    expected, everything = files.outcome()
    counted = rng.binomial(model.files, expected) / model.files
    return np.array([stress.weights() if stress else np.ones(runs), expected, counted, everything])


def _estimate(weights: Floats, values: Floats) -> Interval:
    """The weighted mean of shares. Its 95% interval is symmetric in log odds, which suits a skewed sample."""
    runs, mean = len(values), min(float(weights @ values / weights.sum()), 1)
    unseen = min(-math.log(0.025) / (runs * (1 if (weights == 1).all() else CALM)), 1)
    if mean < TINY:
        return Interval(0, 0, unseen)
    if mean > 1 - 1e-12:
        return Interval(1, 1 - unseen, 1)
    if runs < 2:
        return Interval(mean, 0, 1)
    error = math.sqrt(float(((weights * (values / mean - 1)) ** 2).sum()) * runs / (runs - 1)) / weights.sum()
    student = _Z + (_Z**3 + _Z) / (4 * (runs - 1)) + 3 / (runs - 1) ** 2 + 7 / (runs - 1) ** 4
    factor = math.exp(min(max(student * error / (1 - mean), 1e-6), 50))
    return Interval(mean, mean / (mean + (1 - mean) * factor), mean / (mean + (1 - mean) / factor))


def _summarise(model: Model, outcomes: Floats) -> Solution:
    weights, expected, counted, everything = outcomes
    countable = expected[expected < 1].sum() * model.files >= _COUNTABLE
    share, total = _estimate(weights, counted if countable else expected), _estimate(weights, everything)
    if not total.value and not model.mortal:  # every run's chance was computed, and is below a float's range
        total = Interval(0, 0, TINY)
    return Solution(share, total, len(weights))


def solve(model: Model, runs: int | None, seed: int, cores: Cores) -> Solution:
    """With no number of `runs`, they are doubled until both intervals are within a tenth, if that is affordable."""
    timeline.lay_out(model)  # to refuse before any process starts
    with np.errstate(over="ignore"):  # a likelihood ratio of infinity is a weight of 0
        blocks: list[Floats] = []
        wanted = runs or FIRST_RUNS
        while True:
            numbers = range(len(blocks), math.ceil(wanted / BLOCK))
            blocks += cores.map(
                partial(_block, model, seed), [(n, min(BLOCK, wanted - n * BLOCK)) for n in numbers]
            )
            found = _summarise(model, np.concatenate(blocks, axis=1))
            judged = [found.share_lost, *([found.total_loss] if model.mortal else [])]
            close = all(each.high - each.low <= 2 * _CLOSE_ENOUGH * each.value for each in judged)
            wanted *= 2
            if runs or close or wanted > MOST_RUNS or wanted * timeline.events(model) > _AFFORDABLE:
                return found
