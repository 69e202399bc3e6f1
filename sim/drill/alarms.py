"""Picks from the event log what a trainee should stop for, and the hint that fits."""

from enum import IntEnum
from typing import NamedTuple

from archops.sim.drill.catalogue import Logged
from archops.sim.drill.drill import Drill
from archops.sim.drill.operators import cued
from archops.sim.drill.world import NEWS, OPERATOR


class Urgency(IntEnum):
    EVENT = 1
    """It ends a run to the next event."""
    ALARM = 2
    """It pauses a running clock, too."""


class Alarm(NamedTuple):
    urgency: Urgency
    event: Logged


class Alarms:
    def __init__(self, drill: Drill) -> None:
        self._log, self._guided, self._quiet = drill.world.log, drill.scenario.guided, 3 * drill.world.grain
        self._seen = 0
        self._hints = [hint for hint in drill.scenario.hints if hint.when]
        self._raised: dict[tuple[str, str | None], float] = {}
        self.hint = next((hint.say for hint in drill.scenario.hints if not hint.when), "")
        self.all: list[Alarm] = []

    def since(self, count: int, urgency: Urgency) -> bool:
        """Read what is new in the log. Say whether an alarm after the first `count` is that urgent."""
        while self._seen < len(self._log):
            self._seen += 1
            if found := self._weigh(event := self._log[self._seen - 1]):
                self.all.append(Alarm(found, event))
        return any(alarm.urgency >= urgency for alarm in self.all[count:])

    def _weigh(self, event: Logged) -> Urgency | None:
        if hint := next((hint for hint in self._hints if hint.when and cued(hint.when, event)), None):
            self._hints.remove(hint)
            self.hint = hint.say
        if event.kind == NEWS or (hint and self._guided) or event.kind in ("suspect", "unreachable"):
            self._raised[event.kind, event.store] = event.at
            return Urgency.ALARM
        if (
            event.kind == "job"
            and event.actor == OPERATOR
            and event.message.startswith(("done", "ended", "holds"))
        ):
            return Urgency.EVENT
        if event.severity == "info" and event.kind != "reachable":
            return None
        if event.at < self._raised.get((event.kind, event.store), -self._quiet) + self._quiet:
            return None  # the rest of a flood
        self._raised[event.kind, event.store] = event.at
        return Urgency.EVENT
