"""Makes things go wrong: each store's own wear, and the faults of a timeline or an instructor."""

import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import anyio

from archops.config.drill.faults import Fault
from archops.config.units import DAY, counted
from archops.sim.drill.truth import Incident
from archops.sim.drill.world import World
from archops.sim.stores.medium import Medium
from archops.sim.stores.store import SimStore
from archops.storage.contract import Key

_FINDINGS = {
    "glitch": "put right what was harming its media. Copies may have suffered meanwhile",
    "unmount": "found its data volume unmounted, and mounted it again. Nothing on it is harmed",
    "ransomware": "found ransomware, and removed it. What it had encrypted stays so",
    "bad-writes": "replaced a controller that garbled writes",
    "outage": "got it running again",
    "breakdown": "put it back to full strength",
    "bad-batch": "found media of a bad batch, which cannot be saved. New copies go on sound ones",
    "death": "found it dead, with all that it held. It is beyond repair",
    "destruction": "found nothing left of it",
}
_BEYOND_SERVICE = ("bad-batch", "death", "destruction")
_FASTEST = 4
"""Errors in a copy in one grain of time. More would add only to the work."""


@dataclass(eq=False)
class _Strike:
    fault: Fault
    stores: Sequence[SimStore]
    incident: Incident
    rng: random.Random
    fixed: anyio.Event = field(default_factory=anyio.Event)

    def some(self, things: Sequence[Key], share: float) -> list[Key]:
        count = self.fault.count or math.ceil(len(things) * (self.fault.share or share))
        return self.rng.sample(things, min(count, len(things)))


class Faults:
    def __init__(self, world: World) -> None:
        self._world, self._truth = world, world.truth
        self._strikes: list[_Strike] = []
        """Those that a technician would find."""
        self._naps: dict[str, anyio.CancelScope] = {}
        self.serviced: set[str] = set()
        """The stores in which a technician has found something."""

    async def wear(self, store: SimStore) -> None:
        """Rot at rest, as a Poisson process. It has no memory, so each nap may draw afresh."""
        medium, rng, world = store.medium, self._world.rng(f"rot {store.spec.name}"), self._world
        medium.wear = world.scenario.archive.wear
        while not medium.dead:
            glitches = [s for s in self._strikes if s.fault.fault == "glitch" and store in s.stores]
            rate = medium.rot_rate() * (medium.wear or bool(glitches))
            rate = min(rate, _FASTEST * len(medium.blobs) / world.grain)
            wait = rng.expovariate(rate) if rate else math.inf
            with anyio.CancelScope() as self._naps[medium.name]:
                await world.clock.sleep(min(wait, world.grain / 4))
                if wait <= world.grain / 4 and medium.rot_rate():
                    incident = glitches[0].incident if glitches else self._truth.wear(medium.name)
                    self._spoil(incident, medium, medium.victim())

    def _spoil(self, incident: Incident, medium: Medium, key: Key, **how: int | bool) -> None:
        if key in medium.blobs:
            self._truth.hit(incident, medium.name, medium.blobs[key])
            medium.spoil(key, **how)  # type: ignore[arg-type]

    def targets(self, fault: Fault, rng: random.Random) -> list[SimStore]:
        found = [
            store
            for name, store in self._world.stores.items()
            if name in (fault.store or [name]) and not store.medium.dead
            and fault.site in (None, store.equipment.site or name)
            and fault.domain.items() <= store.equipment.domains.items()
        ]  # fmt: skip
        return rng.sample(found, min(fault.span, len(found))) if fault.span else found

    def strike(self, fault: Fault, rng: random.Random) -> Incident | None:
        """Give None if no store that it aims at is left."""
        if not (stores := self.targets(fault, rng)):
            return None
        incident = self._truth.begin(fault.fault or "", tuple(store.spec.name for store in stores))
        strike = _Strike(fault, stores, incident, random.Random(rng.random()))
        if fault.fault in _FINDINGS:
            self._strikes.append(strike)
        self._world.tasks.start_soon(getattr(self, "_" + incident.kind.replace("-", "_")), strike)
        return incident

    def service(self, name: str) -> str:
        """End what a technician can end, and say what they found."""
        found = [strike for strike in self._strikes if name in strike.incident.stores]
        for strike in found:
            strike.fixed.set()
            self.serviced.update(strike.incident.stores)
            if strike.incident.found_at is None:
                strike.incident.found_at = self._world.now
        findings = dict.fromkeys(_FINDINGS[strike.incident.kind] for strike in found)
        return " ".join(f"The technician {each}." for each in findings or ["found nothing wrong with it"])

    async def _last(self, strike: _Strike, change: Callable[[SimStore, int], object]) -> None:
        """Apply a change, and take it back after `lasts` or a technician's visit."""

        def apply(sign: int) -> None:
            self._world.bill()
            for store in strike.stores:
                change(store, sign)
                if nap := self._naps.get(store.spec.name):
                    nap.cancel()
            self._world.stir()

        apply(1)
        strike.incident.lasting = True
        with anyio.move_on_after(strike.fault.lasts):
            await strike.fixed.wait()
        self._end(strike)
        apply(-1)

    def _end(self, strike: _Strike) -> None:
        strike.incident.lasting, strike.incident.ended_at = False, self._world.now
        if strike in self._strikes and strike.incident.kind not in _BEYOND_SERVICE:
            self._strikes.remove(strike)

    async def _spread(
        self, strike: _Strike, doomed: list[tuple[Medium, Key]], over: float, **how: bool
    ) -> None:
        """Harm copies at random times, unless they have been replaced by then."""
        times = sorted(strike.rng.uniform(0, over) for _ in doomed)
        strike.rng.shuffle(doomed)
        positions = [medium.blobs[key].position for medium, key in doomed]
        strike.incident.lasting = True
        for at, (medium, key), position in zip(times, doomed, positions, strict=True):
            if over:
                await self._world.clock.sleep(strike.incident.at + at - self._world.now)
            if key in medium.blobs and medium.blobs[key].position == position:
                self._spoil(strike.incident, medium, key, **how)
        self._end(strike)

    async def _rot(self, strike: _Strike) -> None:
        doomed = [(s.medium, key) for s in strike.stores for key in strike.some(s.medium.copies(), 0.01)]
        await self._spread(strike, doomed, strike.fault.over or 0)

    async def _bad_batch(self, strike: _Strike) -> None:
        doomed = []
        for medium in (store.medium for store in strike.stores):
            volumes = {key: b"%d" % medium.blobs[key].volume for key in medium.copies()}
            bad = set(strike.some(sorted(set(volumes.values())), 0.25))
            doomed += [(medium, key) for key, volume in volumes.items() if volume in bad]
        await self._spread(strike, doomed, strike.fault.over or 30 * DAY, readable=False)

    async def _ransomware(self, strike: _Strike) -> None:
        """It goes round again, so a repair is in vain while it is there."""
        world, over = self._world, strike.fault.over or 2 * DAY
        strike.incident.lasting = True
        while not strike.fixed.is_set():
            sound = [
                (store.medium, key)
                for store in strike.stores
                for key in store.medium.copies()
                if store.medium.blobs[key].data in self._truth.by_data
            ]
            step = over / (sum(len(store.medium.copies()) for store in strike.stores) or 1)
            await world.clock.sleep(0 if sound else world.grain)
            for medium, key in strike.rng.sample(sound, len(sound)):
                await world.clock.sleep(step)
                if strike.fixed.is_set():
                    break
                self._spoil(strike.incident, medium, key, mtime_ns=int(world.clock.now()) * 10**9)
        self._end(strike)

    async def _loss(self, strike: _Strike) -> None:
        media = {store.medium: strike.some(store.medium.copies(), 1) for store in strike.stores}
        returns = bool(strike.fault.lasts) or strike.incident.kind == "unmount"
        for medium, keys in media.items():
            for key in keys:
                self._truth.hit(strike.incident, medium.name, medium.blobs[key], for_good=not returns)
                if not returns:
                    medium.drop(key)
        if returns:
            away = {medium: medium.hide(keys) for medium, keys in media.items()}
            await self._last(
                strike, lambda store, sign: store.medium.reveal(away[store.medium] if sign < 0 else {})
            )

    _unmount = _loss

    async def _death(self, strike: _Strike) -> None:
        self._world.bill()
        for medium in (store.medium for store in strike.stores):
            for key in medium.copies():
                self._truth.hit(strike.incident, medium.name, medium.blobs[key])
            medium.wipe()

    async def _destruction(self, strike: _Strike) -> None:
        await self._death(strike)
        for store in strike.stores:
            store.medium.outages.append("no route to it")
            self._world.closed.add(store.spec.name)
        self._world.stir()

    async def _outage(self, strike: _Strike) -> None:
        await self._last(
            strike, lambda store, sign: _toggle(store.medium.outages, "it does not answer", sign)
        )

    async def _bad_writes(self, strike: _Strike) -> None:
        share = strike.fault.share or 0.5
        await self._last(strike, lambda store, sign: _toggle(store.medium.garbling, share, sign))

    async def _glitch(self, strike: _Strike) -> None:
        def change(store: SimStore, sign: int) -> None:
            _toggle(store.medium.rot_factors, strike.fault.factor or 100, sign)

        await self._last(strike, change)

    async def _price(self, strike: _Strike) -> None:
        def change(store: SimStore, sign: int) -> None:
            _toggle(store.medium.price_factors, strike.fault.factor or 2, sign)

        await self._last(strike, change)

    async def _breakdown(self, strike: _Strike) -> None:
        counts = {store: min(strike.fault.count or 1, store.pool.size) for store in strike.stores}
        strike.incident.found_at = self._world.now
        for store, count in counts.items():
            await self._world.tell(
                f"has {counted(count, store.equipment.resource)} out of service", store.spec.name
            )
        await self._last(strike, lambda store, sign: store.pool.change(broken=sign * counts[store]))


def _toggle(states: list[str] | list[float], state: str | float, sign: int) -> None:
    (states.append if sign > 0 else states.remove)(state)  # type: ignore[arg-type]
