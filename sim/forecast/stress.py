"""Importance sampling: makes rare disasters common, and weighs each run to make up for it.

Most runs have one window, as long as a dead server stays missing, into which deaths and shocks are
added. A run's weight is its true likelihood over its likelihood under the whole mixture of windows
and doses, so the estimate stays fair whatever the doses are, and no weight exceeds 1 / `CALM`.
"""

import math
from collections import deque

import numpy as np

from archops.sim.forecast.model import TINY, Flags, Floats, Ints, Model, Stream
from archops.sim.forecast.timeline import Timeline

CALM = 0.3
"""The share of runs that are left alone."""
_HUGE = 1e200


class _Tally:
    """Sums over a window of steps that moves forward."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._totals = deque([np.zeros(shape)])

    def add(self, counts: Flags | Ints, steps: int) -> Floats:
        """Give the sum over the last `steps`, this one included."""
        self._totals.append(self._totals[-1] + counts)
        while len(self._totals) > steps + 1:
            self._totals.popleft()
        return self._totals[-1] - self._totals[0]


class _Deaths:
    """A server dies in a step when the hazard that it meets there reaches its budget.

    A budget below the first kind of limit kills any server; below the second, one that a shock has weakened.
    A dose gives each server a chance of having its budget forced below either kind, once in the window.
    """

    def __init__(self, model: Model, line: Timeline, last: Ints, stressed: Flags, rng: np.random.Generator):
        count, lengths, runs = len(model.servers), np.diff(line.times), len(last)
        exposures, mixes = [lengths], [[1.0]]
        if weakening := [stream for stream in model.streams if not stream.kills]:
            extra = [np.minimum(lengths, s.duration) * s.impact / (1 - s.impact) for s in weakening]
            weak = max(stream.span for stream in weakening) / count
            exposures, mixes = [lengths, lengths + np.max(extra, axis=0)], [[1, 0], [1 - weak, weak], [0, 1]]
        rates = np.array([server.death for server in model.servers])
        self._limits = -np.expm1(-np.array(exposures)[:, None, :] * rates[:, None])
        self._summed = np.insert(self._limits.cumsum(axis=2), 0, 0, axis=2)
        shares = [1 - 0.3 / count, 0.6, *([0.25, 0] if model.streams else [])]
        self._doses = np.array([share * np.array(mix) for mix in mixes for share in shares])
        self._since, self._rng, self._tally = line.since, rng, _Tally((len(exposures), count, runs))

        dose, first = self._doses[rng.integers(len(self._doses), size=runs)].T, line.since[last]
        self._kind = (rng.random((count, runs)) >= dose.cumsum(axis=0)[:, None, :]).sum(axis=0)
        self._forced = np.full((count, runs), -1)
        for kind, server in zip(*np.nonzero(self._summed[:, :, -1]), strict=True):
            mass, hit = self._summed[kind, server], stressed & (self._kind[server] == kind)
            at = mass[first] + rng.random(runs) * (mass[last + 1] - mass[first])
            self._forced[server, hit] = np.clip(np.searchsorted(mass, at, "right") - 1, first, last)[hit]

    def draw(self, step: int) -> tuple[Floats, Floats]:
        """The budgets; and how much likelier the window up to here is if it was the stressed one."""
        limits, first = self._limits[:, :, step], int(self._since[step])
        luck = np.asarray(self._rng.random(self._forced.shape))
        servers, runs = np.nonzero(self._forced == step)
        luck[servers, runs] *= limits[self._kind[servers, runs], servers]
        low = self._tally.add(luck < limits[:, :, None], step - first + 1)
        mass = (self._summed[:, :, step + 1] - self._summed[:, :, first])[:, :, None]
        surplus = np.where(mass > 0, low / np.maximum(mass, TINY) - 1, 0)
        ratios = 1 + (self._doses @ surplus.reshape(len(surplus), -1)).reshape(-1, *luck.shape)
        return -np.log1p(-luck), ratios.prod(axis=1).mean(axis=0)


class _Shocks:
    """One stream's shocks. The window of a weakening one reaches back by its duration."""

    def __init__(
        self, stream: Stream, model: Model, line: Timeline, last: Ints, stressed: Flags, rng: np.random.Generator
    ):  # fmt: skip
        times, self._rate, self._rng = line.times, stream.rate, rng
        reach = times[line.since] - (0 if stream.kills else stream.duration)
        self._since = np.maximum(np.searchsorted(times, reach, "right") - 1, 0)
        self._times, self._tally = times, _Tally(last.shape)
        self._odds = _odds(stream, model)
        self._places = np.arange(len(self._odds) - 1)[:, None]
        wanted = rng.choice(len(self._odds), size=len(last), p=self._odds) * stressed
        start = times[self._since[last]]
        at = start + rng.random((len(self._places), len(last))) * (times[last + 1] - start)
        self._added = np.where(self._places < wanted, np.searchsorted(times, at, "right") - 1, -1)

    def draw(self, step: int) -> tuple[Ints, Floats]:
        """The numbers of shocks; and how much likelier the window up to here is if it was the stressed one."""
        first, end = int(self._since[step]), self._times[step + 1]
        shocks = (self._added == step).sum(axis=0)
        shocks += self._rng.poisson(self._rate * (end - self._times[step]), len(shocks))
        seen = self._tally.add(shocks, step - first + 1)
        ways = np.maximum(seen - self._places, TINY) / (self._rate * (end - self._times[first]))
        return shocks, self._odds[0] + self._odds[1:] @ np.exp(np.log(ways).cumsum(axis=0))


def _odds(stream: Stream, model: Model) -> Floats:
    """The chances of adding 0, 1, ... shocks: mostly by how likely that many are to have emptied the servers."""
    count, window = len(stream.members), min(model.probe + model.refill, model.horizon)
    death = max(-math.expm1(-window * max(model.servers[n].death for n in stream.members)), TINY)
    shocks = np.arange(math.ceil(count / stream.span) + 1)
    hit = np.minimum(shocks * stream.span, count)
    if stream.kills:
        ends = (count - hit) * math.log(death)
    else:
        window += stream.duration
        ends = hit * math.log(min(1 / (1 - stream.impact), 1 / death))
    logs = ends + shocks * math.log(stream.rate * window) - np.array([math.lgamma(n + 1) for n in shocks])
    likely = np.exp(logs - logs.max())
    return np.asarray(0.3 / len(shocks) + 0.7 * likely / likely.sum())


class Stress:
    """Draws each step's randomness for the servers. Arrays are by server (or stream), then by run."""

    def __init__(self, model: Model, line: Timeline, runs: int, rng: np.random.Generator) -> None:
        stressed = rng.random(runs) >= CALM
        last = np.searchsorted(line.times, rng.random(runs) * model.horizon, "right") - 1
        self._deaths = _Deaths(model, line, last, stressed, rng)
        self._shocks = [_Shocks(stream, model, line, last, stressed, rng) for stream in model.streams]
        self._window_odds, self._ratio = np.diff(line.times) / model.horizon, np.zeros(runs)

    def draw(self, step: int) -> tuple[Floats, Ints]:
        """Each server's budget of hazard, and each stream's number of shocks. Call it for each step in turn."""
        budgets, ratio = self._deaths.draw(step)
        shocks = np.zeros((len(self._shocks), len(ratio)), np.int64)
        for n, stream in enumerate(self._shocks):
            shocks[n], factor = stream.draw(step)
            ratio *= factor
        self._ratio += ratio * self._window_odds[step]
        return budgets, shocks

    def weights(self) -> Floats:
        return 1 / (CALM + (1 - CALM) * np.minimum(self._ratio, _HUGE))
