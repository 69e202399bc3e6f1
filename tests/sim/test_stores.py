"""The simulated stores: the contract, time, queues and the tape library."""

import random

import anyio
import pytest

from archops.config.drill.equipment import Equipment, profiles
from archops.sim.loop import VirtualClock, VirtualLoop
from archops.sim.stores.medium import Medium, Watcher
from archops.sim.stores.store import SimStore
from archops.sim.stores.tape import SimTape
from archops.storage import Content, Info, Spec
from archops.storage.conformance import CHECKS, run_check
from archops.storage.errors import Full, NeedsRecall
from tests.sim.drill.playing import run

YEAR = 8766 * 3600


def simulated(**settings):
    loop, equipment = VirtualLoop(), Equipment.model_validate(settings)
    medium = Medium("s", equipment, random.Random(1), loop.time, Watcher())
    return loop, (SimTape if equipment.tape else SimStore)(Spec("s", "sim://s"), medium, VirtualClock(loop))


def timed(loop, work):
    start = loop.time()
    return loop.run(work, start + YEAR), loop.time() - start


def fill(loop, store, count, size):
    keys, store.instant = [b"f%03d" % n for n in range(count)], True
    assert not any(loop.run(store.save_many([(key, Content(Info(size), key)) for key in keys]), 1))
    store.instant = False
    return keys


@pytest.mark.parametrize("profile", profiles())
def test_the_contract_holds(profile):
    loop, store = simulated(profile=profile)
    for name, (_, needs) in CHECKS.items():
        check, _ = timed(loop, run_check(store, name, "holder"))
        assert check.outcome == ("skipped" if needs and needs not in store.abilities else "passed"), check


def test_reads_share_the_resources_and_wait_for_them():
    loop, store = simulated(profile="disk-server", resources=2, bandwidth="1MB/s", latency="1s")
    items = [(key, "sha256") for key in fill(loop, store, 4, 9_000_000)]

    async def two_readers():
        async with anyio.create_task_group() as group:
            group.start_soon(store.checksum_many, items)
            group.start_soon(store.checksum_many, items)

    assert timed(loop, store.checksum_many(items))[1] == 20
    assert timed(loop, two_readers())[1] == 40
    store.resize(4)
    assert timed(loop, two_readers())[1] == 20


def test_a_store_fills_up_and_its_prices_follow_their_trend():
    loop, store = simulated(profile="disk-server", capacity="10GB", trends={"storage_price": "-50%"})
    fill(loop, store, 2, 4 * 10**9)
    assert isinstance(timed(loop, store.save_many([(b"k", Content(Info(4 * 10**9), b"k"))]))[0][0], Full)
    loop.advance(2 * YEAR)
    assert store.medium.storage_price() == pytest.approx(0.25)


_TRIAL = """
title: EUDAT's trial
duration: 1d
archive:
  wear: 0
  stores: {tape: {profile: tape-robot, resources: 1, tape: {cartridge: 250MB}}}
  levels: {default: {copies: 1}}
  collections: {c: {files: 100, file_size: 10MB}}
"""


def test_recalls_take_the_published_70_21_and_9_minutes():
    """A hundred files of 10 MB on four cartridges, one drive, and 24 mounts for the list in no order."""

    def one_by_one(arrange):
        loop, store = simulated(profile="tape-robot", resources=1, tape={"cartridge": "250MB"})
        keys = fill(loop, store, 100, 10**7)
        assert isinstance(loop.run(store.get_many(keys[:1]), 1)[0], NeedsRecall)
        seconds = sum(timed(loop, store.recall_many([key]))[1] for key in arrange(keys))
        return store.mounts, seconds / 60

    def unordered(keys):
        tapes = [random.Random(n).sample(keys[n * 25 : n * 25 + 25], 25) for n in range(4)]
        return [key for visit in range(6) for tape in tapes for key in tape[visit::6]]

    assert one_by_one(unordered) == (24, pytest.approx(70, rel=0.05))
    assert one_by_one(sorted) == (4, pytest.approx(21, rel=0.05))

    _, world = run(_TRIAL, (0, "audit --all"))
    done = next(event for event in world.log if event.message.endswith("100 ok"))
    assert (world.stores["tape"].mounts, done.at / 60) == (4, pytest.approx(9, rel=0.06))
