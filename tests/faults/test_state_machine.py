"""Mixes operations, damage, outages and concurrent jobs, and checks the bytes after each step."""

import hashlib
import os
import shutil
from contextlib import suppress
from functools import partial

import anyio
import pytest
from anyio.from_thread import start_blocking_portal
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from archops.core import ArchopsError, decisions
from archops.core.operations import migrate, trim
from archops.core.scope import Selection
from archops.storage import StoreError
from tests.world import World, read_tree, rot, write_tree

STORES = ("one", "two", "three")
store = st.sampled_from(STORES)
job = st.one_of(
    st.tuples(st.sampled_from(["ingest", "audit", "repair", "replicate", "trim", "work"])),
    st.tuples(st.just("migrate"), store, store),
    st.tuples(st.just("migrate"), store, store),
    st.tuples(st.just("drain"), store),
)


class Archive(RuleBasedStateMachine):
    def __init__(self, portal, tmp_path_factory, blank):
        super().__init__()
        self.call, self.world = portal.call, World(tmp_path_factory.mktemp("machine"), blank)
        self.call(self.world.open)
        self.call(self.world.add, *STORES)
        self.written, self.damaged = 0, set()

    def teardown(self):
        self.call(self.world.close)
        shutil.rmtree(self.world.root)

    @initialize(copies=st.integers(1, 3))
    def stock(self, copies):
        self.set_level(copies)
        self.change("a")
        self.change("d/b")
        self.call(self._do, "ingest")

    @rule(copies=st.integers(1, 3))
    def set_level(self, copies):
        self.call(self.world.levels, f"default: {{copies: {copies}}}")

    @rule(name=st.sampled_from(["a", "d/b", "d/c"]))
    def change(self, name):
        self.written += 1
        path = write_tree(self.world.source, {name: b"content %d" % self.written}) / name
        os.utime(path, (self.written, self.written))

    @rule(pick=st.integers(0, 100), how=st.sampled_from(["rot", "delete"]))
    def damage(self, pick, how):
        """Any copy but a version's last sound one."""
        world, sound = self.world, self.world.sound_copies()
        copies = world.sql(
            "SELECT name, key, version_id FROM copy JOIN store ON store.id = store_id ORDER BY 1, 2"
        )
        name, key, version = copies[pick % len(copies)]
        path = world.root / name / os.fsdecode(key)
        if sound[version] > 1 and path.exists() and path.read_bytes() not in self.damaged:
            if how == "rot":
                self.damaged.add(rot(path))
            else:
                path.unlink()

    def _all_bytes(self):
        return {data for name in STORES for data in read_tree(self.world.root / name).values()}

    async def _do(self, kind, *names):
        world, archive = self.world, self.world.archive
        commands = {
            "ingest": lambda: archive.ingest(world.source, "c"),
            "audit": lambda: archive.audit(all=True),
            "repair": archive.repair,
            "replicate": archive.replicate,
            "trim": lambda: world.run(trim.request(world.engine, Selection())),
            "work": world.work,
            "migrate": lambda: archive.migrate(*names),
            "drain": lambda: world.run(migrate.request(world.engine, *names, None)),
        }
        with suppress(ArchopsError):
            await commands[kind]()

    async def _together(self, jobs, down, fail_at, stop_at):
        world, left, calls = self.world, [len(jobs)], [0]

        async def fault(operation, items, call):
            calls[0] += 1
            if calls[0] == stop_at:
                group.cancel_scope.cancel()
            if calls[0] == fail_at:
                raise StoreError("injected")
            results = await call(items)
            if operation in ("delete", "rename") and not down:
                assert all(world.sound_copies().values()), f"in the middle of {jobs}"
            return results

        async def one(each):
            await self._do(*each)
            left[0] -= 1

        world.faults["*"] = fault
        for name in down:
            world.unmount(name)
        async with anyio.create_task_group() as group:
            for each in jobs:
                group.start_soon(one, each)
            await world.until(lambda: not left[0], step=0.25)
        for name in down:
            world.mount(name)
        world.faults.clear()

    @rule(
        jobs=st.lists(job, min_size=1, max_size=3),
        down=st.sampled_from([(), (), (), *((name,) for name in STORES)]),
        fail_at=st.none() | st.integers(1, 40),
        stop_at=st.none() | st.integers(1, 60),
    )
    def run(self, jobs, down, fail_at, stop_at):
        self.call(self._together, jobs, down, fail_at, stop_at)

    @rule()
    def settle(self):
        """With nothing in the way, audit, repair and replication make everything healthy."""
        world = self.world
        for name in STORES:
            self.call(world.engine.write, partial(decisions.clear_suspect, name=name))
        for each in [("audit",), ("audit",), ("repair",), ("replicate",)]:
            self.call(self._do, *each)
        assert self.call(world.archive.status).exit_code == 0
        current = (
            "SELECT path, digest FROM version JOIN file ON file.id = file_id WHERE superseded_at IS NULL"
        )
        restored = {
            os.fsencode(name): hashlib.sha256(data).digest()
            for name, data in self.call(world.restored).items()
        }
        assert restored == dict(world.sql(current))

    @invariant()
    def every_version_has_a_good_copy(self):
        assert all(self.world.sound_copies().values())

    @invariant()
    def damaged_bytes_are_never_destroyed(self):
        assert self.damaged <= self._all_bytes()

    @invariant()
    def the_totals_match_the_rows(self):
        totals = self.world.sql("SELECT sum(files), sum(versions), sum(version_bytes) FROM spread")
        rows = self.world.sql("SELECT count(DISTINCT file_id), count(*), sum(size) FROM version")
        assert totals == rows or not rows[0][0]


@pytest.mark.slow
@pytest.mark.parametrize(("start", "examples"), [(1, 8), (2, 25)])
def test_no_mix_of_jobs_and_damage_leaves_a_file_without_a_good_copy(
    tmp_path_factory, blank, start, examples
):
    limits = settings(
        max_examples=examples, stateful_step_count=20, deadline=None, database=None,
        suppress_health_check=list(HealthCheck), phases=[Phase.generate],
    )  # fmt: skip
    with start_blocking_portal() as portal:
        run_state_machine_as_test(
            seed(start)(lambda: Archive(portal, tmp_path_factory, blank)), settings=limits
        )
