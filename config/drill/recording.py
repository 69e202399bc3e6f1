"""A played drill: its scenario, its seed and the orders given. That is enough to play it again."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from archops import __version__
from archops.config import document
from archops.config.document import ConfigError, misplaced
from archops.config.drill import scenario
from archops.config.drill.orders import INSTRUCTORS, Line, Order
from archops.config.drill.scenario import Moment, Scenario
from archops.config.levels import exact_duration
from archops.config.schema import FORMAT, Format, Section

HEAD = "# A drill's recording. Play it with: archops drill replay FILE\n"
MAX_SEED = 2**63 - 1


class Given(Section):
    at: Moment
    do: Line


class Recording(Section):
    format: Format
    archops: str
    """The version that made it. Another version's engine may act differently."""
    name: str
    seed: Annotated[int, Field(ge=0, le=MAX_SEED)]
    scenario: str
    orders: tuple[Given, ...] = ()
    end: Moment | None = None
    trace: str | None = None
    """Both are absent from a drill that was broken off."""

    @cached_property
    def played(self) -> Scenario:
        return scenario.parse(self.scenario, "in its text")

    @model_validator(mode="after")
    def _playable(self) -> Self:
        try:
            last, played = 0.0, self.played
        except ConfigError as error:
            raise misplaced(("scenario",), str(error).rstrip(".")) from None
        for n, given in enumerate(self.orders):
            if (
                not last
                <= (last := given.at)
                <= min(played.duration, played.duration if self.end is None else self.end)
            ):
                raise misplaced(
                    ("orders", n, "at"), "orders stand in the order of their times, before the end"
                )
            if given.do.verb in INSTRUCTORS and not played.sandbox:
                raise misplaced(("orders", n, "do"), f"{given.do.verb} is an order for a sandbox only")
        return self


def load(path: Path) -> Recording:
    return document.load(path, Recording)


def text(
    name: str,
    seed: int,
    played: str,
    orders: Sequence[tuple[float, Order]],
    end: float | None,
    trace: str | None,
) -> str:
    fields = {
        "format": FORMAT, "archops": __version__, "name": name, "seed": seed,
        **({} if end is None else {"end": exact_duration(end), "trace": trace}),
        "orders": [{"at": exact_duration(at), "do": str(order)} for at, order in orders],
        "scenario": played,
    }  # fmt: skip
    return HEAD + document.dump(fields)
