"""Which queue a batch goes to. Pure functions.

There is a queue for each store and for each pair. A batch that uses more goes to the queue that is
named after all that its best worker reaches.
"""

import hashlib
from collections.abc import Collection, Iterable, Sequence
from itertools import combinations


def name(stores: Iterable[int]) -> str:
    ids = "+".join(map(str, sorted(stores)))
    return "stores " + (ids if len(ids) <= 24 else hashlib.sha256(ids.encode()).hexdigest()[:24])


def queues(reached: Collection[int]) -> list[str]:
    """Those that a worker serves."""
    sets = [*combinations(reached, 1), *combinations(reached, 2), reached]
    return list(dict.fromkeys(map(name, sets)))


def choose(
    workers: Iterable[Collection[int]], needs: Collection[int], wants: Sequence[Collection[int]]
) -> str | None:
    """From what each worker reaches. It must reach all of `needs`, and should one store of each of `wants`."""
    useful = set(needs).union(*wants)

    def merit(reached: set[int]) -> tuple[int, int, list[int]]:
        return sum(not reached.isdisjoint(some) for some in wants), len(reached & useful), sorted(reached)

    best = max((set(each) for each in workers if each and set(each) >= set(needs)), key=merit, default=None)
    return (best and name(best & useful if len(best & useful) in (1, 2) else best)) or None
