"""Loss by Markov chain: one file's good copies, and the dead servers between two looks.

Servers that are alike form a group, and a state counts each group. The matrices hold no negative
number and are only added and multiplied, so a chance of 1e-40 is as exact as one of 0.4.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
from numpy.linalg import matrix_power

from archops.sim.forecast.model import TINY, Floats, Interval, Model, Solution, divide

MAX_STATES = 256
_UPDATES = 2000
"""How often at most a random audit's reach is worked out anew."""


def obstacle(model: Model) -> str | None:
    """Why there is no exact solution, if there is none."""
    if any(server.glitches and server.glitches.impact for server in model.servers):
        return "glitches"
    if not all(stream.kills for stream in model.streams):
        return "shocks with an impact below 1"
    if model.refill and model.mortal:
        return "a refill that takes time"
    if math.prod(len(group) + 1 for group in _groups(model)) > MAX_STATES:
        return "so many unlike stores"
    return None


def _groups(model: Model) -> list[list[int]]:
    groups: dict[object, list[int]] = {}
    for n, server in enumerate(model.servers):
        key = server.damage, server.death, tuple(n in stream.members for stream in model.streams)
        groups.setdefault(key, []).append(n)
    return list(groups.values())


def _kron(factors: Sequence[Floats]) -> Floats:
    def pair(a: Floats, b: Floats) -> Floats:  # np.kron's generality costs more than the product
        return (a[:, None, :, None] * b[None, :, None, :]).reshape(len(a) * len(b), -1)

    return reduce(pair, factors)


def _thinning(size: int, hazard: float) -> Floats:
    """From a number of good copies to the number that a hazard leaves."""
    matrix = np.zeros((size + 1, size + 1))
    for good in range(size + 1):
        for left in range(good + 1):
            ruined = (-math.expm1(-hazard)) ** (good - left)
            matrix[good, left] = math.comb(good, left) * math.exp(-hazard * left) * ruined
    return matrix


@cache
def _removal(size: int, dead: int) -> Floats:
    """From a number of good copies to the number left when `dead` of `size` servers are gone."""
    matrix = np.zeros((size + 1, size + 1))
    for good in range(size + 1):
        for hit in range(min(good, dead) + 1):
            ways = math.comb(good, hit) * math.comb(size - good, dead - hit)
            matrix[good, good - hit] = ways / math.comb(size, dead)
    return matrix


def _evolve(rates: Floats, time: float) -> Floats:
    """The transition matrix of a chain with these rates, by uniformisation and squaring."""
    leaving = rates.sum(axis=1)
    if not (top := leaving.max() * time):
        return np.eye(len(rates))
    squarings = max(math.ceil(math.log2(top)) + 1, 0)
    jump = (rates * time + np.diag(top - leaving * time)) / 2**squarings
    term = total = np.eye(len(rates))
    for n in range(1, min(len(rates), 32) + 16):
        term = term @ jump / n
        total = total + term
    total = total * math.exp(-top / 2**squarings)
    for _ in range(squarings):
        total = total @ total
        total /= total.sum(axis=1, keepdims=True)
    return total


class _Chain:
    """State 0 has no good copy (or no dead server), and the last state has all."""

    def __init__(self, model: Model) -> None:
        self._model, groups = model, _groups(model)
        self._firsts, self._sizes = [group[0] for group in groups], [len(group) for group in groups]
        self._states = list(itertools.product(*(range(size + 1) for size in self._sizes)))
        self._strides = [math.prod(size + 1 for size in self._sizes[g + 1 :]) for g in range(len(groups))]
        self._deaths = self._death_rates()
        self._steps: dict[float, tuple[Floats, float]] = {}

    def _death_rates(self) -> Floats:
        rates = np.zeros((len(self._states),) * 2)
        for at, dead in enumerate(self._states):
            live = [size - gone for size, gone in zip(self._sizes, dead, strict=True)]
            for g, count in enumerate(live):
                if count:
                    rates[at, at + self._strides[g]] += count * self._model.servers[self._firsts[g]].death
            for stream in self._model.streams:
                exposed = [n * (first in stream.members) for n, first in zip(live, self._firsts, strict=True)]
                if span := min(stream.span, sum(exposed)):
                    for jump, ways in self._ways(exposed, span).items():
                        rates[at, at + jump] += stream.rate * ways / math.comb(sum(exposed), span)
        return rates

    def _ways(self, exposed: list[int], span: int) -> Counter[int]:
        """For each change of state, in how many ways a shock that kills `span` makes it."""
        ways: Counter[int] = Counter()
        for hits in itertools.product(*(range(min(count, span) + 1) for count in exposed)):
            if sum(hits) == span:
                jump = sum(hit * stride for hit, stride in zip(hits, self._strides, strict=True))
                ways[jump] += math.prod(map(math.comb, exposed, hits))
        return ways

    def _step(self, time: float) -> tuple[Floats, float]:
        """Up to one look and its refills: the file's transitions, and the chance that every server dies."""
        if time not in self._steps:
            count, servers = len(self._states), self._model.servers
            dead = _evolve(self._deaths, time)[0]
            refilled = np.zeros((count, count))
            for at in np.flatnonzero(dead):
                left = dead[at] * _kron(list(map(_removal, self._sizes, self._states[at])))
                refilled[:, 0] += left[:, 0]
                refilled[:, at + 1 :] += left[:, 1 : count - at]
            hazards = [servers[first].damage * time for first in self._firsts]
            self._steps[time] = _kron(list(map(_thinning, self._sizes, hazards))) @ refilled, float(dead[-1])
        return self._steps[time]

    def over(self, time: float) -> tuple[Floats, float]:
        """The same for a segment or a part of one, with the logarithm of the chance that a server lives."""
        looks, rest = divide(time, self._model.probe)
        matrix, spared = np.eye(len(self._states)), 0.0
        for length, times in ((self._model.probe, looks), (rest, 1)):
            if length and times:
                step, wipe = self._step(length)
                matrix, spared = matrix @ matrix_power(step, times), spared + times * float(_log_not(wipe))
        return matrix, spared


def _log_not(chance: Floats | float) -> Floats:
    return np.asarray(np.log1p(-np.minimum(chance, 1 - 1e-16)))


def _by_slice(model: Model, segment: Floats, tail: Floats, passed: int) -> Floats:
    """The chance of loss for a file in each slice. Every check renews it, so the stretches multiply."""
    state, states = np.eye(len(segment))[-1], []
    for _ in range(model.segments + 1):
        states.append(state)
        state = state @ segment
    to_check, to_horizon = _log_not(np.array(states)[:, 0]), _log_not(np.array(states) @ tail[:, 0])
    first = np.arange(1, model.segments + 1)
    cycles, after = np.divmod(np.maximum(passed - first, 0), model.segments)
    checked = to_check[first] + cycles * to_check[-1] + to_horizon[after]
    unchecked = to_horizon[min(passed, model.segments)]
    return np.asarray(np.abs(np.expm1(np.where(first <= passed, checked, unchecked))))


def _at_random(model: Model, segment: Floats, tail: Floats, passed: int, spared: float) -> float:
    """Files known to be lost are not drawn again, so the others' turn comes sooner.

    The share known is taken at its mean over the futures in which a server lives.
    """
    state, known, stride = np.eye(len(segment))[-1], 0.0, max(math.ceil(passed / _UPDATES), 1)
    for done in range(0, passed, stride):
        drawn, times = 1 / max(model.segments * (1 - known), 1), min(stride, passed - done)
        checked = segment * (1 - drawn)
        checked[:, 0] = segment[:, 0]
        checked[:, -1] += drawn * segment[:, 1:].sum(axis=1)
        state = state @ matrix_power(checked, times)
        lost = 1 - state[1:].sum() / max(math.exp(spared * (done + times)), TINY)
        known += (1 - (1 - drawn) ** times) * max(lost - known, 0)
    return min(float(state @ tail[:, 0]), 1)


def solve(model: Model) -> Solution:
    """The share lost is exact. So is total loss, unless both deaths and sector errors could cause it."""
    chain = _Chain(model)
    passed, rest = divide(model.horizon, model.segment)
    (segment, spared), (tail, spared_last) = chain.over(model.segment), chain.over(rest)
    if model.random:
        lost, sizes = (
            np.array([_at_random(model, segment, tail, passed, spared)]),
            np.array([1.0 * model.files]),
        )
    else:
        lost, sizes = _by_slice(model, segment, tail, passed), model.slice_sizes()
    share = min(float(lost @ sizes) / model.files, 1)
    if not model.mortal or model.files == 1:
        total = low = high = float(np.prod(lost**sizes))
    else:
        # While a server lives, a file is lost only by an error along a line of copies as long as the horizon.
        low = abs(math.expm1(passed * spared + spared_last))
        error = -math.expm1(-max(server.damage for server in model.servers) * model.horizon)
        high = max(min(low + (1 - low) * error**model.files, share), low)
        otherwise = np.clip((lost - low) / max(1 - low, TINY), 0, 1)  # as if files were lost independently
        total = min(low + (1 - low) * float(np.prod(otherwise**sizes)), high)
    return Solution(Interval(share, share, max(share, TINY)), Interval(total, low, max(high, TINY)))
