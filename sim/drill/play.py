"""A drill that is ready to be played: where it comes from, and who plays it."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from archops.config import document, files
from archops.config.drill import recording
from archops.config.drill.recording import Recording
from archops.config.drill.scenario import Scenario
from archops.core.errors import Refused
from archops.sim.drill.drill import Drill, NoRoom
from archops.sim.drill.operators import Operator, Reference
from archops.sim.drill.outcome import Outcome


@dataclass(frozen=True)
class Play:
    name: str
    text: str
    scenario: Scenario
    seed: int
    replay: Recording | None = None
    by_reference: bool = False

    @classmethod
    def of(cls, replay: Recording) -> "Play":
        return cls(replay.name, replay.scenario, replay.played, replay.seed, replay)

    @property
    def end(self) -> float:
        recorded = math.inf if self.replay is None or self.replay.end is None else self.replay.end
        return min(recorded, self.scenario.duration)

    def begin(self) -> tuple[Drill, Operator]:
        orders = [(given.at, given.do) for given in self.replay.orders] if self.replay else []
        operator = Reference(self.scenario.reference) if self.by_reference else Operator(orders)
        try:
            return Drill(self.name, self.scenario, self.seed), operator
        except NoRoom as error:
            raise Refused(f"{self.name}, line {document.line_of(self.text, error.where)}: {error}") from None

    def record(self, path: Path, drill: Drill, outcome: Outcome | None) -> None:
        end, trace = (outcome.seconds, outcome.trace) if outcome else (None, None)
        try:
            files.write(path, recording.text(self.name, self.seed, self.text, drill.orders, end, trace))
        except OSError as error:
            raise Refused(f"cannot write the recording {path}: {error.strerror}.") from None

    def run(self, record_to: Path | None = None, to: float = math.inf) -> Outcome:
        """Without a screen, at full speed."""
        drill, operator = self.begin()
        with drill:
            operator.play(drill, min(to, self.end))
            outcome = drill.finish()
            if record_to:
                self.record(record_to, drill, outcome)
            return outcome

    def rivals(self) -> dict[str, "Play"]:
        """The runs that a debrief compares with. A sandbox has none, since its faults are among its orders."""
        nobody = replace(self, replay=None, by_reference=False)
        if self.scenario.sandbox:
            return {}
        return {"nothing": nobody} | (
            {"reference": replace(nobody, by_reference=True)} if self.scenario.reference else {}
        )
