"""Screen 7: try other copies, stores and audit intervals, and see what they would lose and cost.

The models, and numpy with them, are loaded and run in a thread, so that no key waits for them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import anyio
from textual.app import ComposeResult
from textual.containers import Container

from archops.config.forecast import parse_number
from archops.config.levels import exact_duration
from archops.config.schema import check_name
from archops.config.units import counted, format_duration, format_size
from archops.console.forecast_words import amount
from archops.console.tui.actions import Action
from archops.console.tui.dialogs.form import Field, Form, Values
from archops.console.tui.dialogs.viewer import Viewer
from archops.console.tui.pages import forecast_panels as panels
from archops.console.tui.pages.page import Host, Page
from archops.console.tui.text import Line, dim, line, wrap
from archops.console.tui.widgets.lines import Lines
from archops.core import observed
from archops.core.errors import Refused
from archops.core.observed import Observed

if TYPE_CHECKING:
    from archops.sim.forecast.advice import Policy
    from archops.sim.forecast.live import Assumption
    from archops.sim.forecast.outlook import Explorer, Outlook

T = TypeVar("T")
_OWN = ("more", "fewer", "oftener", "rarer", "use", "advise", "keep", "sources", "next_level")


class _Basis(NamedTuple):
    seen: Observed
    explorer: "Explorer"
    assumptions: Sequence["Assumption"]
    caveats: Sequence[str]


def _basis(seen: Observed) -> _Basis:
    from archops.sim.forecast import live
    from archops.sim.forecast.outlook import Explorer

    scenario, assumptions = live.loss_scenario(seen)
    return _Basis(seen, Explorer(scenario), assumptions, [*live.caveats(seen), *live.guesswork(scenario)])


async def _aside(work: Callable[[], T]) -> T:
    return await anyio.to_thread.run_sync(work, abandon_on_cancel=True)


class ForecastPage(Page):
    NAME = "forecast"

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._basis: _Basis | None = None
        self._outlook: Outlook | None = None
        self._tried: Policy | None = None
        """None while the archive's own policy is shown."""
        self._level: str | None = None
        self._cursor, self._trouble = 0, ""
        self._read_for: object = None
        self._must_read = self._must_weigh = self._working = False
        self._top = Lines(self._draw_policy, id="policy", title="Policy")

    def compose(self) -> ComposeResult:
        yield self._top
        with Container(id="plots"):
            yield Lines(partial(self._draw_plot, False), title="By copies")
            yield Lines(partial(self._draw_plot, True), title="By audit interval")
        yield Lines(self._draw_warnings).add_class("remarks")
        yield Lines(lambda cells, _: self._inputs(cells), title="Inputs").add_class("detail", "roomy")

    @property
    def basis(self) -> _Basis:
        assert self._basis
        return self._basis

    @property
    def policy(self) -> "Policy":
        return self._tried or self.basis.explorer.now

    def update(self) -> None:
        """The catalogue is read again only when a job has ended, or stores, levels or collections have changed."""
        estate = self.overview.estate
        mark = (
            self._level, estate.config, estate.collections, [view.mode for view in estate.stores.values()],
            [job.id for job in self.overview.jobs if job.ended],
        )  # fmt: skip
        if mark != self._read_for:
            self._read_for, self._must_read = mark, True
            self._work()
        super().update()

    def _work(self) -> None:
        self._must_weigh = True
        if not self._working:
            self._working = True
            self.feed.call(self._catch_up, self._fail)

    async def _catch_up(self) -> None:
        """Keys pressed meanwhile lead to one more round, not to one each."""
        while self._must_weigh:
            self._must_weigh = False
            if self._must_read:
                self._must_read = False
                seen = await self.engine.read(partial(observed.observe, level=self._level))
                before, self._basis = self._names(), await _aside(partial(_basis, seen))
                if set(before) != set(self._names()):
                    self._tried, self._cursor = None, 0
            self._outlook = await _aside(partial(self.basis.explorer.look, self.policy))
        self._working, self._trouble = False, ""
        super().update()
        self.host.redraw_bars()

    def _fail(self, why: str) -> None:
        self._working, self._trouble, self._level = False, why, None
        self._basis = self._outlook = self._tried = None
        super().update()
        self.host.redraw_bars()

    def _names(self) -> list[str]:
        return [store.name for store in self._basis.explorer.scenario.stores] if self._basis else []

    def _try(self, policy: "Policy") -> None:
        self._tried = None if policy == self.basis.explorer.now else policy
        self._work()
        super().update()

    def _draw_policy(self, cells: int, _: int) -> list[Line]:
        if self._trouble:
            return wrap(self._trouble[:1].upper() + self._trouble[1:], cells)
        if not self._basis or not self._outlook:
            return [line(dim("working…"))]
        seen, scenario = self.basis.seen, self.basis.explorer.scenario
        self._top.entitle(
            f"Level {seen.level_name} · {counted(seen.versions, 'file')}, {format_size(seen.bytes)}"
            f" · over {format_duration(scenario.horizon)}"
        )
        return [
            *panels.controls(scenario, self.policy, self._cursor, self._working, cells),
            *panels.comparison(self._outlook, cells),
        ]

    def _draw_plot(self, by_interval: bool, cells: int, rows: int) -> list[Line]:
        return panels.plot(self._outlook, by_interval, cells, rows) if self._outlook else []

    def _warnings(self) -> list[str]:
        return [*self._outlook.warnings, *self.basis.caveats] if self._outlook else []

    def _draw_warnings(self, cells: int, _: int) -> list[Line]:
        return panels.warnings(self._warnings(), cells, 3 if self.app.size.height < 32 else 8)

    def _inputs(self, cells: int) -> list[Line]:
        return panels.inputs(self.basis.assumptions, cells) if self._basis else []

    def why_not(self, action: Action) -> str | None:
        if why := super().why_not(action):
            return why
        if action.name == "filter":
            return "this screen has no list"
        if action.name in _OWN and not self._outlook:
            return "there is no forecast yet"
        if action.name == "next_level" and not self.basis.seen.other_levels:
            return "all files are at this level"
        return None

    def move(self, key: str) -> None:
        step = {"down": 1, "up": -1}.get(key) or (99 if key in ("end", "pagedown") else -99)
        self._cursor = max(min(self._cursor + step, len(self._names()) - 1), 0)
        self._top.redraw()

    def do_more(self) -> None:
        self._try(self.basis.explorer.with_copies(self.policy, len(self.policy.stores) + 1))

    def do_fewer(self) -> None:
        self._try(self.basis.explorer.with_copies(self.policy, len(self.policy.stores) - 1))

    def do_oftener(self) -> None:
        every = self.policy.audit_every or 0
        shorter = (each for each in self.basis.explorer.intervals if each < every)
        self._try(replace(self.policy, audit_every=max(shorter, default=every)))

    def do_rarer(self) -> None:
        every = self.policy.audit_every or 0
        longer = (each for each in self.basis.explorer.intervals if each > every)
        self._try(replace(self.policy, audit_every=min(longer, default=every)))

    def do_use(self) -> None:
        name, stores = self._names()[self._cursor], self.policy.stores
        if stores == (name,):
            raise Refused("A policy needs one store at least.")
        others = tuple(store for store in stores if store != name)
        self._try(replace(self.policy, stores=others if name in stores else (*stores, name)))

    def do_back(self) -> None:
        if self._tried:
            self._try(self.basis.explorer.now)
        else:
            super().do_back()

    def do_next_level(self) -> None:
        others, this = self.basis.seen.other_levels, self.basis.seen.level_name
        self._level, self._tried = min((name for name in others if name > this), default=others[0]), None
        self.update()

    def do_sources(self) -> None:
        def draw(cells: int) -> list[Line]:
            return [*panels.warnings(self._warnings(), cells, 999), *self._inputs(cells)]

        self.open(Viewer("Inputs and their sources", draw, "archops forecast loss"))

    def do_advise(self) -> None:
        explorer, seen = self.basis.explorer, self.basis.seen

        async def submit(v: Values) -> None:
            if not (policy := await _aside(partial(explorer.cheapest, v["target"]))):
                raise Refused(f"no feasible policy was found that loses at most {amount(v['target'])} files.")
            self._try(policy)

        def files(text: str) -> float:
            return parse_number(text) * (seen.versions if "%" in text else 1)

        fields = [
            Field("target", "Lose at most", "0.01%", "files, like 0.5 or 0.01%", "--target", True, files)
        ]
        command = ["forecast", "advise", "--level", seen.level_name]
        self.open(Form(self.feed, "Find the cheapest policy", command, fields, submit, verb="find"))

    def do_keep(self) -> None:
        policy, like = self.policy, self.basis.seen.level_name
        copies, every = len(policy.stores), policy.audit_every or 0
        stores = [name for name in self._names() if name in policy.stores]

        async def submit(v: Values) -> None:
            wanted = {"copies": copies, "every": every, "stores": ",".join(stores), "like": like}
            self.host.say("\n".join(await self.feed.order("forecast adopt", **v, **wanted)))

        command = ["forecast", "adopt", "--copies", str(copies), "--every", exact_duration(every)]
        command += ["--stores", ",".join(stores), "--like", like]
        fields = [Field("name", "Name", hint="of the new level", required=True, parse=check_name)]
        intro = (
            f"{counted(copies, 'copy')}, audited every {format_duration(every)}. This adds a level to archive.yaml. "
            "No copy is made or deleted until you give it to a collection."
        )
        self.open(Form(self.feed, "Adopt as a level", command, fields, submit, intro=intro, verb="adopt"))
