"""The moments at which a simulation stops: segments, probes, and the ends of refills."""

from dataclasses import dataclass

import numpy as np

from archops.core.errors import Refused
from archops.sim.forecast.model import Floats, Ints, Model, divide, rate

MAX_EVENTS = 1_000_000


@dataclass(frozen=True)
class Timeline:
    """Step `s` runs from `times[s]` to `times[s + 1]`; the other arrays are by step."""

    times: Floats
    segment: Ints
    """The number of the audit segment at its end, from 0; or -1."""
    back: Ints
    """The step at whose end a server that dies in this one is refilled."""
    since: Ints
    """The earliest step whose dead are still missing in this one."""

    @property
    def steps(self) -> int:
        return len(self.segment)


def events(model: Model) -> float:
    """About how many stops, shocks and glitches one run has."""
    stops = (2 if model.refill else 1) / model.probe if model.mortal else 1 / model.segment
    glitches = max(rate(server.glitches.half_life) if server.glitches else 0 for server in model.servers)
    return model.horizon * (stops + glitches + sum(stream.rate for stream in model.streams))


def lay_out(model: Model) -> Timeline:
    if (count := events(model)) > MAX_EVENTS:
        raise Refused(
            f"one run would have {count:,.0f} segments, probes, shocks and glitches; the limit is {MAX_EVENTS:,}.\n"
            "Shorten the horizon, or make them rarer."
        )
    passed, _ = divide(model.horizon, model.segment)
    probes, rest = divide(min(model.segment, model.horizon), model.probe)
    within = np.arange(probes + bool(rest) if model.mortal else 1) * model.probe
    starts = np.arange(passed + 1) * model.segment
    looks = (starts[:, None] + within).ravel()[1:]
    slack = model.horizon * 1e-11
    times = np.sort(np.concatenate([looks, looks + model.refill]))
    times = times[(np.diff(times, prepend=0) > slack) & (times < model.horizon - slack)]
    times = np.concatenate([[0], times, [model.horizon]])
    ends = times[1:]
    segment = np.full(len(ends), -1)
    segment[np.searchsorted(ends, starts[1:] - slack)] = np.arange(passed)
    noticed = np.append(looks, np.inf)[np.searchsorted(looks, ends - slack)]
    back = np.searchsorted(ends, noticed + model.refill - slack)
    return Timeline(times, segment, back, np.searchsorted(back, np.arange(len(ends))))
