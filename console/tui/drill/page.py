"""Screen 8, in a drill only: the equipment, the objectives so far, and plots."""

from collections.abc import Callable, Sequence
from functools import partial

from textual.app import ComposeResult
from textual.containers import Container

from archops.config.units import format_duration, format_rate
from archops.console import drill_words as words
from archops.console.tui import figures
from archops.console.tui.actions import DRILL
from archops.console.tui.drill import forms
from archops.console.tui.drill.feed import DrillFeed
from archops.console.tui.pages.lists import ListPage
from archops.console.tui.text import Column, Line, Part, Span, dim, joined, line, width, wrap
from archops.console.tui.widgets.grid import Row
from archops.console.tui.widgets.lines import Lines
from archops.sim.drill.outcome import Sample
from archops.sim.drill.session import Glance, Plant

_COLUMNS = (
    Column("store"), Column("profile"), Column("resources"), Column("busy", True), Column("queue", True, 5),
    Column("each", True, spare=2), Column("mounts", True, spare=1), Column("GB-year", True),
    Column("GB read", True, spare=3),
)  # fmt: skip
_PLOTS: dict[str, tuple[Callable[[Sample], float], str]] = {
    "Queued": (lambda sample: sample.queued, "work"),
    "At risk": (lambda sample: sample.known_at_risk, "warn"),
    "Lost": (lambda sample: sample.known_lost, "bad"),
    "Cost": (lambda sample: sample.cost, "work"),
}


def over_time(
    samples: Sequence[Sample], value: Callable[[Sample], float], duration: float, cells: int
) -> list[float]:
    """The worst of each cell's share of the drill, up to the present."""
    columns: list[float] = []
    for sample in samples:
        at = min(int(sample.at / duration * cells), cells - 1)
        columns += columns[-1:] * (at - len(columns))
        columns[at:] = [max(value(sample), *columns[at:], 0)]
    return columns


def _cells(plant: Plant) -> list[Part]:
    e, down = plant.equipment, plant.resources - plant.working
    having = f"{plant.resources} {e.resource}{'s' * (plant.resources > 1)}"
    return [
        Span(plant.name, "strong"), e.profile, line(having, Span(f", {down} down" * bool(down), "bad")),
        figures.number(plant.busy), figures.number(plant.queued), format_rate(e.bandwidth),
        dim("-") if plant.mounts is None else figures.number(plant.mounts),
        f"{plant.price:.2f}", f"{e.read_price_gb:.2f}",
    ]  # fmt: skip


class DrillPage(ListPage):
    NAME = DRILL
    NEEDS_A_ROW = ("service", "resources")
    feed: DrillFeed

    @property
    def glance(self) -> Glance:
        return self.feed.session.glance

    @property
    def store_in_view(self) -> str | None:
        return self.grid.current.name if self.grid.rows else None

    def compose(self) -> ComposeResult:
        yield self.grid
        yield Lines(self._standing, id="standing", title="Objectives, as far as you know")
        with Container(classes="rest"):
            for title in _PLOTS:
                yield Lines(partial(self._plot, title), title=title)

    def update(self) -> None:
        present = {view.name for view in self.overview.estate.present()}
        rows = [
            Row(plant.name, plant, _cells(plant)) for plant in self.glance.plants if plant.name in present
        ]
        self.show(_COLUMNS, rows, "No store is left. Press n to buy one.")
        self.grid.entitle("Equipment")
        self.moved(0)

    def _known(self) -> dict[str, float]:
        status, glance = self.overview.status, self.glance
        return {
            "files_lost": status.lost, "files_at_risk": status.at_risk, "budget": glance.spent,
            "access_delay": glance.delays["access"], "ingest_delay": glance.delays["ingest"],
            "alerts": sum(alert.severity == "error" for alert in status.alerts),
        }  # fmt: skip

    def _standing(self, cells: int, _: int) -> list[Line]:
        known, glance, lines = self._known(), self.glance, list[Line]([[]])
        for name, limit in self.feed.session.play.scenario.objectives:
            if limit is not None:
                now = known.get(name)
                figure = (
                    dim("?")
                    if now is None
                    else Span(words.amount(name, now), "bad" if now > limit else "good")
                )
                over = Span(" ✗" * (now is not None and now > limit), "bad")
                part = line(
                    f"{words.OBJECTIVES[name]} ", figure, dim(f" of {words.amount(name, limit)}"), over
                )
                if width(lines[-1]) + width(part) + 3 > cells:
                    lines.append([])
                lines[-1] = joined([lines[-1], part] if lines[-1] else [part], "   ")
        flows = [
            f"{who}: {glance.waiting[name]:,} waiting, to {glance.routes[name]}"
            for name, who in (("ingest", "deposits"), ("access", "readers"))
        ]
        coming = [f"{each.what} in {format_duration(each.due - glance.now)}" for each in glance.awaited]
        return [
            *lines,
            line(dim("   ".join(flows))),
            *(wrap(f"Coming: {'; '.join(coming)}", cells, "work") if coming else []),
        ]

    def _plot(self, title: str, cells: int, rows: int) -> list[Line]:
        (value, tone), samples = _PLOTS[title], self.glance.samples
        columns = over_time(samples, value, self.feed.session.play.scenario.duration, cells)
        top = max(columns, default=0)
        head = line(
            Span(f"{value(samples[-1]):,.0f}", "strong"), dim(f"  peak {top:,.0f}" * (title != "Cost"))
        )
        return [head, *figures.columns(columns, top, rows - 1, tone)]

    def do_buy(self) -> None:
        forms.buy(self)

    def do_service(self) -> None:
        forms.service(self, self.grid.current)

    def do_resources(self) -> None:
        forms.resources(self, self.grid.current)

    def do_policy(self) -> None:
        forms.choose_level(self)

    def do_route(self) -> None:
        forms.route(self, self.glance.routes)
