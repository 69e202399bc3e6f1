"""The share of files lost in each run, given what happened to its servers.

Files that were last checked together form a cohort. Given the servers' history they are independent,
so a cohort needs no file of its own, and no table of 2^copies states either. Let q(i) be the chance
that copy i has gone bad since it was written, and L(i) the cohort's loss at that moment, oldest copy
first. Splitting "all copies are bad now" by when that first became true gives the loss now:

    v = 1;  for each i:  v = (v - (L(i) - L(i-1))) * q(i);  loss = L(last) + v

Arrays are by copy (oldest first), cohort and run.
"""

import math

import numpy as np

from archops.sim.forecast.model import TINY, Flags, Floats, Ints, Model, divide

_SLICES = 12
"""With more slices than this, each run follows an even sample of them."""
_AGES = 24
"""The cohorts of a random audit."""


class Cohorts:
    def __init__(self, model: Model, runs: int, rng: np.random.Generator) -> None:
        self._model, self._rng, copies = model, rng, len(model.servers)
        if model.random:
            self._share = np.zeros((_AGES, runs))
            self._share[0], self._known = 1, np.zeros(runs)
            remembered = min(model.segments * (copies + 10), divide(model.horizon, model.segment)[0])
            self._together = max(math.ceil(remembered / _AGES), 1)
        else:
            self._slice, self._share = self._follow_slices(runs)
        self._first_share = self._share.copy()
        self._bad, self._loss_then = np.zeros((2, copies, *self._share.shape))
        self._loss, self._lost = np.zeros((2, *self._share.shape))
        self._order = np.repeat(np.arange(copies)[:, None], runs, axis=1)
        self.hazard = np.zeros((copies, runs))
        """By server: the hazard to a copy that has not been applied yet. The caller adds to it."""

    def _follow_slices(self, runs: int) -> tuple[Ints, Floats]:
        shares = self._model.slice_sizes() / self._model.files
        if (filled := np.flatnonzero(shares)).size <= _SLICES:
            return np.repeat(filled[:, None], runs, axis=1), np.repeat(shares[filled, None], runs, axis=1)
        points = (np.arange(_SLICES)[:, None] + self._rng.random(runs)) / _SLICES
        return np.searchsorted(shares.cumsum(), points), np.full(points.shape, 1 / _SLICES)

    def settle(self, alive: Flags, runs: Ints | slice = slice(None)) -> None:
        """Apply the hazard so far. It must be called before copies are written in these runs."""
        ruin = np.where(alive[:, runs], -np.expm1(-self.hazard[:, runs]), 1)
        ruin = np.take_along_axis(ruin, self._order[:, runs], axis=0)[:, None, :]
        self.hazard[:, runs] = 0
        bad = self._bad[:, :, runs] * (1 - ruin) + ruin
        self._bad[:, :, runs] = bad
        before, rest = np.zeros(bad.shape[1:]), np.ones(bad.shape[1:])
        for chance, then in zip(bad, self._loss_then[:, :, runs], strict=True):
            rest, before = (rest - (then - before)) * chance, then
        loss = np.clip(before + rest, self._loss[:, runs], 1)
        loss[:, ~alive[:, runs].any(axis=0)] = 1
        self._lost[:, runs] += self._share[:, runs] * (loss - self._loss[:, runs])
        self._loss[:, runs] = loss

    def refill(self, servers: Flags, alive: Flags) -> None:
        """Give these servers, dead until now, a copy of every file that has a good one."""
        if not (runs := np.flatnonzero(servers.any(axis=0))).size:
            return
        self.settle(alive, runs)
        new = np.take_along_axis(servers[:, runs], self._order[:, runs], axis=0)
        moved = np.argsort(new, axis=0, kind="stable")
        self._order[:, runs] = np.take_along_axis(self._order[:, runs], moved, axis=0)
        for state, fresh in ((self._bad, 0), (self._loss_then, self._loss[:, runs])):
            written = np.where(new[:, None, :], fresh, state[:, :, runs])
            state[:, :, runs] = np.take_along_axis(written, moved[:, None, :], axis=0)

    def audit(self, segment: int, alive: Flags) -> None:
        self.settle(alive)
        if self._model.random:
            self._check_some(segment)
        else:
            checked = self._slice == segment % self._model.segments
            self._share[checked] *= 1 - self._loss[checked]
            for state in (self._bad, self._loss_then, self._loss):
                state *= ~checked

    def _check_some(self, segment: int) -> None:
        """The checked part of every cohort becomes a new one, which is merged with its neighbours in age."""
        drawn = 1 / np.maximum(self._model.segments * (1 - self._known), 1)  # none that is known to be lost
        self._known += (self._lost.sum(axis=0) - self._known) * drawn
        checked = (self._share * (1 - self._loss)).sum(axis=0) * drawn
        self._share *= 1 - drawn
        place = (segment // self._together + 1) % _AGES
        if segment % self._together == 0:
            self._merge((place + 1) % _AGES, self._share[place] * (1 - self._loss[place]), place)
            self._share[place] = 0
        self._merge(place, checked, None)

    def _merge(self, place: int, living: Floats, source: int | None) -> None:
        """Add living files to a cohort: those of another, or freshly checked ones.

        The state of one side, drawn in proportion, then stands for both.
        """
        both = self._share[place] * (1 - self._loss[place]) + living
        wins = self._rng.random(len(both)) * both < living
        for state in (self._bad, self._loss_then, self._loss):
            state[..., place, wins] = 0 if source is None else state[..., source, wins]
        self._share[place] = both / np.maximum(1 - self._loss[place], TINY)

    def outcome(self) -> tuple[Floats, Floats]:
        """By run: the expected share of files lost, and the chance that all are."""
        if self._model.random:
            lost, parts = self._lost.sum(axis=0, keepdims=True), np.ones((1, 1))
        else:
            lost, parts = self._lost / self._first_share, self._first_share
        lost = np.where(lost > 1 - 1e-12, 1, lost)
        return np.minimum((lost * parts).sum(axis=0), 1), (lost ** (parts * self._model.files)).prod(axis=0)
