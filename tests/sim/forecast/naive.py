"""The loss model once more, as plainly as it can be put: every file, every copy, one tick at a time."""

import math

import numpy as np


def simulate(scenario, runs, tick):
    """By run, the files lost. Every period of the scenario must be a multiple of `tick`."""
    rng, stores, files = np.random.default_rng(1), scenario.used, scenario.collection.files
    shape, audit = (runs, len(stores)), scenario.audit

    def per_tick(half_lives):
        return np.array([math.log(2) / (each or math.inf) * tick for each in half_lives])

    damage = per_tick(store.sector_half_life for store in stores) * scenario.collection.file_size / 1e6
    death = per_tick(store.server_half_life for store in stores)
    good, alive = np.ones((*shape, files), bool), np.ones(shape, bool)
    back, glitch_age, weak_for = np.full(shape, -1), np.full(shape, np.inf), np.zeros(shape)
    weakness = np.zeros(shape)
    segment = round(audit.every / audit.segments / tick)
    for now in range(1, round(scenario.horizon / tick) + 1):
        impact = np.zeros(shape)
        if g := scenario.glitches:
            glitch_age = np.where(rng.random(shape) < per_tick([g.half_life]), tick / 2, glitch_age + tick)
            impact = (glitch_age < g.duration) * g.impact * 0.5 ** np.minimum(glitch_age / g.decay, 99)
        hazard = damage / (1 - impact)
        struck = np.nonzero(errors := rng.poisson(hazard * files))
        good[(*(np.repeat(at, errors[struck]) for at in struck), rng.integers(files, size=errors.sum()))] = (
            False
        )
        for shock in scenario.shocks:
            for run in np.flatnonzero(rng.random(runs) < per_tick([shock.half_life])):
                if shock.domain:
                    kind, value = shock.domain.split("=")
                    hit = [n for n, store in enumerate(stores) if store.domains.get(kind) == value]
                else:
                    hit = rng.permutation(np.flatnonzero(alive[run]))[: shock.span]
                if shock.impact == 1:
                    alive[run, hit] = False
                else:
                    weak_for[run, hit], weakness[run, hit] = shock.duration, shock.impact
        alive &= rng.random(shape) >= -np.expm1(-death / (1 - weakness * (weak_for > 0)))
        weak_for = np.where(alive, weak_for - tick, 0)
        good[~alive] = False
        if now % segment == 0:
            part = slice((now // segment - 1) % audit.segments, None, audit.segments)
            good[:, :, part] = good[:, :, part].any(axis=1, keepdims=True) & alive[:, :, None]
        if now % segment % round((scenario.probe_every or scenario.horizon) / tick) == 0:
            back[~alive & (back < now)] = now + round((scenario.refill or 0) / tick)
        run, server = np.nonzero(back == now)
        good[run, server], alive[run, server] = good[run].any(axis=1), True
    return files - good.any(axis=1).sum(axis=1)
