"""Those who play a drill without a screen: nobody, a recording, or a scenario's reference response."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from archops.config.drill.orders import Order
from archops.config.drill.scenario import Cue, Step
from archops.core.errors import ArchopsError
from archops.sim.drill.catalogue import Logged
from archops.sim.drill.drill import Drill


def cued(cue: Cue, event: Logged) -> bool:
    return cue.event in (None, event.kind) and cue.store in (None, event.store) and cue.says in event.message


class Operator:
    """Gives these orders at these times; by default, none."""

    def __init__(self, orders: Sequence[tuple[float, Order]] = ()) -> None:
        self._planned = deque(orders)

    def _read(self, log: Sequence[Logged], now: float) -> bool:
        """Plan the next order from what the log shows. Say whether a new event could change the plan."""
        return False

    def play(self, drill: Drill, to: float = math.inf, stop: Callable[[], object] = bool) -> None:
        log, to = drill.world.log, min(to, drill.scenario.duration)
        while True:
            seen = len(log) if self._read(log, drill.now) else math.inf
            due = self._planned[0][0] if self._planned else math.inf
            if due <= drill.now:
                with suppress(ArchopsError):
                    drill.order(self._planned.popleft()[1])
            elif drill.now >= round(to, 3) or stop():
                return
            else:
                drill.advance(min(to, due), lambda seen=seen: len(log) > seen or stop())  # type: ignore[misc]


class Reference(Operator):
    """It knows the event log and the time, as any operator does, and nothing else."""

    def __init__(self, steps: Sequence[Step]) -> None:
        super().__init__()
        self._steps, self._seen = deque(steps), 0

    def _read(self, log: Sequence[Logged], now: float) -> bool:
        while self._steps and not self._planned:
            if cue := self._steps[0].when:
                if self._seen == len(log):
                    return True
                self._seen += 1
                if not cued(cue, log[self._seen - 1]):
                    continue
            step = self._steps.popleft()
            self._planned.append((math.ceil(now + step.after), step.do))
        return False
