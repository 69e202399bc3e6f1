"""Stores and clocks for tests that run the engine thousands of times."""

import anyio

from archops.storage.local import syscalls
from archops.storage.local.store import LocalStore


class _NoPool:
    """Makes the pool's system calls in this process: the same code on the same files, but no start-up."""

    def __init__(self):
        self.threads = anyio.CapacityLimiter(8)

    async def call(self, request, timeout):
        await anyio.lowlevel.checkpoint()
        where, operation, arguments = request
        try:
            root = syscalls.Root(*where)
        except OSError as error:
            return error.errno
        return getattr(root, operation)(*arguments)

    def stuck(self):
        return 0

    def close(self):
        pass


class QuickStore(LocalStore):
    def __init__(self, spec):
        super().__init__(spec)
        self._pool = _NoPool()
        self._syncfs = False  # it would wait for the writes of every other test


class ManualClock:
    """Time passes only in `advance`."""

    def __init__(self, now=1_780_000_000.0):
        self._now, self._moved = now, []

    def now(self):
        return self._now

    def advance(self, seconds):
        self._now += seconds
        while self._moved:
            self._moved.pop().set()

    async def sleep(self, seconds):
        until = self._now + seconds
        await anyio.lowlevel.checkpoint()
        while self._now < until:
            self._moved.append(moved := anyio.Event())
            await moved.wait()


class Roster:
    """Presence that a test controls: a holder is alive until it leaves or is declared dead."""

    def __init__(self):
        self.holders = set()

    def enter(self, holder):
        self.holders.add(holder)

    def leave(self, holder):
        self.holders.discard(holder)

    def alive(self, holder):
        return holder in self.holders
