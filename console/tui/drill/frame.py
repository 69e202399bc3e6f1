"""The ordinary frame under a drill's banner, with the keys that work its clock."""

from collections.abc import Iterator
from functools import partial

import anyio
from textual.app import ComposeResult

from archops.config.levels import exact_duration
from archops.config.units import DAY
from archops.console import drill_words as words
from archops.console.tui.actions import Action
from archops.console.tui.dialogs.base import keys
from archops.console.tui.dialogs.confirm import Confirm
from archops.console.tui.dialogs.viewer import Viewer
from archops.console.tui.drill import debrief, forms
from archops.console.tui.drill.feed import SPEEDS, DrillFeed
from archops.console.tui.drill.page import DrillPage
from archops.console.tui.frame import Frame
from archops.console.tui.text import Line, Span, dim, fit, line, plain, spread, wrap
from archops.console.tui.widgets.lines import Lines
from archops.sim.drill import results
from archops.sim.drill.alarms import Urgency
from archops.sim.drill.outcome import Outcome
from archops.sim.drill.world import NEWS

_CLOCK = ("run", "next", "step")
_SEEK = 1 / 20


class DrillFrame(Frame):
    PAGES = (*Frame.PAGES, DrillPage)
    ALWAYS = ("run", "next", *Frame.ALWAYS)
    NEVER = ("ingest", "adopt")
    feed: DrillFeed

    def __init__(self, feed: DrillFeed) -> None:
        super().__init__(feed, "")
        self.session, self._scenario = feed.session, feed.session.play.scenario
        self._own_bars = [Lines(self._banner, id="banner"), Lines(self._story, id="story")]
        self._briefed = self.session.watching
        self._debriefed: Outcome | None = None
        self._rivals: dict[str, Outcome] = {}

    def compose(self) -> ComposeResult:
        yield from self._own_bars
        yield from super().compose()

    def redraw_bars(self) -> None:
        super().redraw_bars()
        for bar in self._own_bars:
            bar.redraw()

    def update(self) -> None:
        super().update()
        if self.feed.overview and not self._briefed:
            self._briefed = True
            self.do_briefing()
        if self.session.outcome and self.session.outcome is not self._debriefed:
            self._debriefed = self.session.outcome
            self._debrief(self.session.outcome)

    def _banner(self, cells: int, _: int) -> list[Line]:
        feed, session = self.feed, self.session
        speed = f"{exact_duration(SPEEDS[feed.gear])}/s" if feed.gear else "real time"
        state = "over" if session.over else "▶▶" if feed.racing else f"{'▶' if feed.running else '‖'} {speed}"
        left = f" {'REPLAY' if session.watching else 'DRILL'} · simulated · {self._scenario.title}"
        right = f"  {words.day(session.glance.now)} of {session.play.end / DAY:.0f}   {state} "
        return [[Span(plain(spread(line(left), line(right), cells)), "banner")]]

    def _told(self, cells: int) -> Iterator[list[Line]]:
        glance = self.session.glance
        fresh = [a for a in glance.alarms if a.event.at >= glance.alarms[-1].event.at - 1]
        if fresh and glance.now - fresh[-1].event.at < self._scenario.duration / 10:
            event = max(reversed(fresh), key=lambda alarm: (alarm.event.kind == NEWS, alarm.urgency)).event
            about = f'"{event.store}" ' * bool(event.store) + f"{event.kind}: " * bool(event.path)
            tone = (
                "mark" if event.kind == NEWS else {"error": "bad", "warning": "warn"}.get(event.severity, "")
            )
            yield wrap(f"{words.day(event.at)}  {about}{event.message}", cells, tone, "  ")[:3]
        if self._scenario.guided and glance.hint and not self.session.watching:
            yield wrap(f"Tutor: {glance.hint}", cells, "good", "  ")[:3]
        if self.session.watching and glance.last_order:
            yield [line(dim(f"{words.day(glance.last_order[0])}  $ "), str(glance.last_order[1]))]

    def _story(self, cells: int, _: int) -> list[Line]:
        if self.session.over:
            return [keys(("E", "debrief"), *[("←", "seek")] * self.session.watching, ("q", "quit"))]
        told = [row for rows in self._told(cells) for row in rows]
        own = (
            [("←→", "seek")]
            if self.session.watching
            else [("F", "fault"), ("D", "demand")]
            if self._scenario.sandbox
            else [("H", "hint")]
        )
        hints = keys(
            ("P", "pause" if self.feed.running else "run"),
            ("N", "next event"),
            ("S", "step"),
            ("<>", "speed"),
            *own,
            ("E", "end"),
        )
        return [fit(hints, cells), *told] if self.has_class("-tall") or not told else told

    def _action_for(self, key: str | None) -> Action | None:
        return super()._action_for(key) or (super()._action_for("P") if key == "space" else None)

    def why_not(self, action: Action) -> str | None:
        name, session = action.name, self.session
        if name in self.NEVER:
            return "in a drill, depositors bring the files"
        if name == "undelete":
            return "nobody deletes files in a drill"
        if name in ("rewind", "skip") and not session.watching:
            return "only a replay can seek"
        if name in ("fault", "demand") and not self._scenario.sandbox:
            return "that is for the sandbox: archops drill sandbox"
        if action.changes and session.watching:
            return "this is a replay"
        return "the drill is over" if session.over and (action.changes or name in _CLOCK) else None

    def do_add_store(self) -> None:
        forms.buy(self.page)

    def do_fault(self) -> None:
        forms.fault(self.page)

    def do_demand(self) -> None:
        forms.demand(self.page)

    def do_run(self) -> None:
        (self.feed.pause if self.feed.running or self.feed.racing else self.feed.run)()

    def do_next(self) -> None:
        self.feed.race(urgency=Urgency.EVENT)

    def do_step(self) -> None:
        self.feed.race(self.session.glance.now + SPEEDS[self.feed.gear])

    def do_faster(self) -> None:
        self.feed.gear = min(self.feed.gear + 1, len(SPEEDS) - 1)

    def do_slower(self) -> None:
        self.feed.gear = max(self.feed.gear - 1, 0)

    def do_rewind(self) -> None:
        self.feed.race(max(self.session.glance.now - self.session.play.end * _SEEK, 0))

    def do_skip(self) -> None:
        self.feed.race(self.session.glance.now + self.session.play.end * _SEEK)

    def do_hint(self) -> None:
        if hint := self.session.glance.hint:
            self.session.hints.add(hint)
        self.say(f"Hint: {hint}" if hint else "There is no hint yet. N runs to the next event.", "good")

    def do_briefing(self) -> None:
        self.page.open(Viewer(self._scenario.title, partial(debrief.briefing, self.session)))

    def do_end(self) -> None:
        async def go() -> None:
            if self._scenario.sandbox and not self.session.watching:
                self.feed.pause()
                await self.session.finish()
            else:
                self.feed.race()

        if self.session.outcome:
            self._debrief(self.session.outcome)
        elif self.session.watching:
            self.feed.race()
        else:
            plan = (
                "It ends here."
                if self._scenario.sandbox
                else "The rest of it runs unattended, whatever happens."
            )
            self.page.open(
                Confirm(
                    self.feed, "End the drill", partial(wrap, f"{plan} Then comes the debrief."), "", "", go
                )
            )

    def _debrief(self, outcome: Outcome) -> None:
        session = self.session
        who = "reference" if session.play.by_reference else "recorded" if session.watching else "you"
        history = [] if session.watching else [r for r in results.load()[0] if r.name == outcome.name]
        viewer = Viewer(
            f"Debrief: {self._scenario.title}",
            lambda cells: debrief.debrief(session, {who: outcome, **self._rivals}, history, cells),
        )

        async def compare() -> None:
            for name, rival in session.play.rivals().items():
                if name not in self._rivals:
                    self._rivals[name] = await anyio.to_thread.run_sync(rival.run, abandon_on_cancel=True)
                    viewer.draw_anew()

        while self.app.screen is not self:
            self.app.pop_screen()
        self.page.open(viewer)
        self.feed.call(compare, partial(self.say, tone="bad"))
