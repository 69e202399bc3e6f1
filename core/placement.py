"""Where new copies go, and which copies can be spared. Pure decisions."""

from collections.abc import Collection, Mapping, Sequence
from itertools import combinations

from archops.core import health
from archops.core.estate import Estate, Mode

_BLOCK = 4096


class Placement:
    """Chooses among the stores in `room`, and keeps count of the room that it gives away."""

    def __init__(self, estate: Estate, room: Mapping[int, float]) -> None:
        self._estate = estate
        self._room = dict(room)
        # Fixed for the batch and rounded, so that neighbouring files stay together.
        self._rank = {store: (min(free, 1e21) // 10**9, -store) for store, free in room.items()}
        self._chosen: dict[object, list[int]] = {}

    def take(self, store: int, size: int) -> bool:
        """Claim room in one store."""
        if self._room.get(store, -1) < size + _BLOCK:
            return False
        self._room[store] -= size + _BLOCK
        return True

    def choose(
        self,
        collection_id: int,
        size: int,
        good: Sequence[int],
        *,
        avoid: Collection[int] = (),
        prefer: Collection[int] = (),
    ) -> list[int]:
        """The stores that bring the copies in `good` to their level, or as near as can be."""
        fitting = tuple(s for s, free in self._room.items() if free >= size + _BLOCK and s not in avoid)
        question = collection_id, tuple(good), fitting, tuple(prefer)
        if question not in self._chosen:
            self._chosen[question] = self._choose(*question)
        return [store for store in self._chosen[question] if self.take(store, size)]

    def _choose(
        self, collection_id: int, good: Sequence[int], fitting: Sequence[int], prefer: Collection[int]
    ) -> list[int]:
        stores, level = self._estate.stores, self._estate.collections[collection_id].level
        open_ = [
            s for s in fitting if s not in good and not stores[s].refuses and level.allows(stores[s].name)
        ]

        def gaps(held: Sequence[int]) -> int:
            return health.gaps(level, [stores[s].domains for s in held])

        def merit(store: int) -> tuple[object, ...]:
            new_site = all(stores[s].domains.get("site") != stores[store].domains["site"] for s in held)
            warm = not stores[store].settings.cold
            return -gaps([*held, store]), store in prefer, warm, new_site, self._rank[store]

        held = list(good)
        while open_ and gaps([*held, best := max(open_, key=merit)]) < gaps(held):
            held.append(best)
            open_.remove(best)
        for store in held[len(good) :]:  # an early choice that later ones made needless
            if gaps([s for s in held if s != store]) == gaps(held):
                held.remove(store)
        return held[len(good) :]


def surplus(estate: Estate, collection_id: int, good: Sequence[int], keep: Collection[int] = ()) -> list[int]:
    """The stores whose good copies the level does not need. Those in `keep` are never among them."""
    level = estate.collections[collection_id].level

    def worth(store: int) -> tuple[object, ...]:
        view = estate.stores[store]
        fixed = store in keep or view.settings.read_only
        return fixed, view.mode != Mode.DRAINING, level.allows(view.name), -store

    ranked = sorted(good, key=worth, reverse=True)
    for count in range(level.copies, len(ranked)):
        for kept in combinations(ranked, count):
            if not estate.shortfall(collection_id, kept):
                return [store for store in ranked if store not in kept and not worth(store)[0]]
    return []
