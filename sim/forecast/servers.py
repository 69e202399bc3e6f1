"""Servers over time, in many runs at once: their glitches, deaths and shocks. Arrays are by server, then run."""

import math

import numpy as np

from archops.config.forecast import Glitches
from archops.sim.forecast.model import Flags, Floats, Ints, Model, Stream, rate


class Glitching:
    """The glitches of `count` independent servers. A new one restarts its server's clock."""

    def __init__(self, glitches: Glitches, count: int, rng: np.random.Generator) -> None:
        self._glitches, self._rng, self._gap = glitches, rng, 1 / rate(glitches.half_life)
        self._latest, self._next = np.full(count, -np.inf), rng.exponential(self._gap, count)

    def _excess(self, age: Floats) -> Floats:
        """The wear that a glitch has added by this age, as seconds at the normal rate."""
        impact, decay = self._glitches.impact, self._glitches.decay
        age = np.minimum(age, self._glitches.duration)
        if decay is None:
            return age * impact / (1 - impact)
        return (np.log1p(-impact * np.exp2(-age / decay)) - math.log1p(-impact)) / rate(decay)

    def extra_wear(self, start: float, end: float) -> Floats:
        wear = -self._excess(start - self._latest)
        while (due := np.flatnonzero(self._next < end)).size:
            wear[due] += self._excess(self._next[due] - self._latest[due])
            self._latest[due] = self._next[due]
            self._next[due] += self._rng.exponential(self._gap, due.size)
        return np.maximum(wear + self._excess(end - self._latest), 0)


class Fleet:
    """Which servers are alive. One that replaces a dead one starts out unshocked."""

    def __init__(self, model: Model, runs: int, rng: np.random.Generator) -> None:
        self._streams, self._rng, shape = model.streams, rng, (len(model.servers), runs)
        self._death = np.array([server.death for server in model.servers])[:, None]
        self.alive = np.ones(shape, bool)
        self._back = np.full(shape, -1)
        self._weakness, self._weak_until = np.zeros(shape), np.zeros(shape)

    def live_through(self, start: float, end: float, budget: Floats, shocks: Ints, back: int) -> None:
        """Spend each server's `budget` of hazard, between the shocks. The dead return after step `back`."""
        before, now = self.alive.copy(), np.full(self.alive.shape[1], start)
        while (runs := np.flatnonzero(shocks.any(axis=0))).size:
            summed = shocks[:, runs].cumsum(axis=0)
            at = end - (end - now[runs]) * self._rng.random(runs.size) ** (1 / summed[-1])  # the earliest
            which = (summed <= self._rng.integers(summed[-1])).sum(axis=0)
            self._age(runs, now[runs], at, budget)
            now[runs] = at
            shocks[which, runs] -= 1
            for n, stream in enumerate(self._streams):
                if (struck := which == n).any():
                    self._strike(stream, runs[struck], at[struck])
        self._age(slice(None), now, end, budget)
        self._back[before & ~self.alive] = back

    def _age(self, runs: Ints | slice, start: Floats, end: Floats | float, budget: Floats) -> None:
        weak = np.maximum(np.minimum(self._weak_until[:, runs], end) - start, 0)
        budget[:, runs] -= self._death * (end - start + weak * self._weakness[:, runs])
        self.alive[:, runs] &= budget[:, runs] >= 0

    def _strike(self, stream: Stream, runs: Ints, at: Floats) -> None:
        where = np.ix_(np.array(stream.members), runs)
        hit = alive = self.alive[where]
        if stream.span < len(stream.members):
            lots = np.where(alive, self._rng.random(alive.shape), 2)
            hit = alive & (lots <= np.sort(lots, axis=0)[stream.span - 1])
        if stream.kills:
            self.alive[where] = alive & ~hit
        else:
            self._weakness[where] = np.where(hit, stream.impact / (1 - stream.impact), self._weakness[where])
            self._weak_until[where] = np.where(hit, at + stream.duration, self._weak_until[where])

    def due(self, step: int) -> Flags:
        """The servers whose refill ends with this step."""
        return np.asarray(self._back == step)

    def revive(self, servers: Flags) -> None:
        self.alive |= servers
        self._weak_until[servers] = 0
