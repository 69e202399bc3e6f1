"""Spreads independent pieces of work over the processor's cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

A = TypeVar("A")
R = TypeVar("R")


def available() -> int:
    return len(os.sched_getaffinity(0))


def _follow_the_parent() -> None:
    """Leave signals to the parent, and end when it does, even by `kill -9`."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


@dataclass(frozen=True)
class Cores:
    """More than one forks the process, which is safe only while it has no other threads at work."""

    count: int = 1
    progress: Callable[[float], None] = lambda share: None

    def map(self, work: Callable[[A], R], pieces: Sequence[A]) -> Iterator[R]:
        """The results in order. An exception, a signal's too, ends the processes at once."""
        self.progress(0)
        for done, result in enumerate(self._results(work, pieces), 1):
            self.progress(done / len(pieces))
            yield result

    def _results(self, work: Callable[[A], R], pieces: Sequence[A]) -> Iterator[R]:
        if (count := min(self.count, len(pieces))) < 2:
            yield from map(work, pieces)
            return
        others = set(multiprocessing.active_children())
        with ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _follow_the_parent) as pool:
            try:
                futures = [pool.submit(work, piece) for piece in pieces][::-1]
                while futures:
                    yield futures.pop().result()
            except BaseException:
                for process in set(multiprocessing.active_children()) - others:
                    process.kill()
                raise
