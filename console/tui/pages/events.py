"""Screen 6: what was done and found, when, and by whom."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from archops.config.units import parse_time
from archops.console.tui import figures
from archops.console.tui.dialogs import reports
from archops.console.tui.dialogs.viewer import Viewer
from archops.console.tui.pages.lists import PagedPage, parse_filter
from archops.console.tui.text import Column, Part, Span, dim
from archops.console.tui.widgets.grid import Row
from archops.core import events
from archops.core.catalogue.transaction import Tx
from archops.core.errors import Refused, unknown
from archops.core.results import Event

_KEYS = ("store", "collection", "path", "job", "kind", "actor", "severity", "since")
_COLUMNS = (
    Column("when"), Column("who"), Column("job", True, spare=1), Column("kind"), Column("what", stretch=True, least=40),
)  # fmt: skip


class EventsPage(PagedPage):
    NAME = "events"
    FILTER_HINT = "words, or store: job: kind: actor: severity: path: since:"
    _everything = False

    def fetch(self, tx: Tx, start: Any, limit: int) -> tuple[str, Sequence[Event]]:
        given = parse_filter(self.filter, _KEYS)
        if given.get("severity") not in (None, *events.SEVERITIES):
            raise unknown("severity", given["severity"], events.SEVERITIES)
        if (job := given.get("job")) and not (job.isdecimal() and len(job) < 10):
            raise Refused("a job is named by its number, like job:12.")
        try:
            given |= {"job": job and int(job), "since": given.get("since") and parse_time(given["since"])}
        except ValueError as error:
            raise Refused(f"{error}.") from None
        notable = not self._everything and not self.filter
        found = events.page(tx, events.EventFilter(**given, notable=notable), limit, before=start)
        return f"Events · {'notable' if notable else 'all'}", found

    def cursor_after(self, value: Event) -> Any:
        return value.id

    def _cells(self, e: Event) -> list[Part]:
        sign, tone = {"error": ("✗ ", "bad"), "warning": ("▲ ", "warn")}.get(e.severity, ("", "dim"))
        when = dim(figures.moment(e.at, self.overview.at, seconds=True))
        return [when, e.actor, dim(str(e.job or "")), Span(sign + e.kind, tone), figures.about(e)]

    def lay_out(self, values: Sequence[Event]) -> tuple[Sequence[Column], Sequence[Row], str]:
        if self.grid.cursor == 0:  # at the top it follows the newest, like `tail -f`
            self.grid.rows = ()
        return (
            _COLUMNS,
            [Row(e.id, e, self._cells(e)) for e in values],
            "Nothing has happened yet. Press 2 to add a store.",
        )

    def do_verbose(self) -> None:
        self._everything = not self._everything
        self.restart()

    def do_open(self) -> None:
        self.open(Viewer("Event", partial(reports.event, self.grid.current), "archops log"))
