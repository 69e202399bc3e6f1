"""A collection's snapshots: what each changed, a restore from one, and undelete."""

import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from textual import events
from textual.app import ComposeResult

from archops.config.units import format_size, format_time
from archops.console.tui.dialogs.base import Dialog, keys
from archops.console.tui.dialogs.form import Field, Form, Values, command_line, whole_number
from archops.console.tui.dialogs.viewer import Viewer
from archops.console.tui.text import Column, Line, Part, Span, dim, line, table
from archops.console.tui.widgets.lines import Lines
from archops.core.catalogue.transaction import Tx
from archops.core.history import snapshots
from archops.core.history.snapshots import Difference, Snapshot
from archops.storage.names import printable

if TYPE_CHECKING:
    from archops.console.tui.pages.page import Page

_MOST = 1000
_TONES = {"added": "good", "changed": "warn", "deleted": "bad"}
_COLUMNS = (
    Column("  #", True),
    Column("when"),
    Column("author", spare=1),
    Column("files"),
    Column("message", stretch=True),
)


def _differences(found: Sequence[Difference], more: bool, cells: int) -> list[Line]:
    rows: list[Sequence[Part]] = [
        [Span(d.change, _TONES[d.change]), format_size(file.size), printable(d.path)]
        for d in found
        if (file := d.after or d.before)
    ]
    columns = [Column("change"), Column("size", True), Column("file", stretch=True, path=True)]
    rest = [line(dim("There are more; the command below lists them all."))] * more
    return [*table(columns, rows, cells), *rest] if rows else [line(dim("No file differs."))]


class History(Dialog):
    def __init__(self, page: "Page", collection: str, found: Sequence[Snapshot]) -> None:
        super().__init__()
        self._page, self._collection, self._found = page, collection, found
        self._at, self._marked = 0, 0

    def compose(self) -> ComposeResult:
        with self.box(f"History of {self._collection}", ["viewer"]):
            yield Lines(self._draw)

    def _draw(self, cells: int, _: int) -> list[Line]:
        room = max(self.app.size.height - 8, 1)
        rows: list[Sequence[Part]] = []
        for n, s in list(enumerate(self._found))[self._at // room * room :][:room]:
            sign = "›" if n == self._at else "●" if s.number == self._marked else " "
            counts = zip("+~-", (s.added, s.changed, s.deleted), _TONES.values(), strict=True)
            files = line(*(Span(f"{sign}{count:,} ", tone) for sign, count, tone in counts if count))
            number = Span(
                f"{sign} {s.number}", "mark" if s.number == self._marked else "key" * (n == self._at)
            )
            rows.append(
                [number, format_time(s.at, "minutes")[:16].replace("T", " "), s.author, files, s.message]
            )
        against = f"against {self._marked}" if self._marked else "changes"
        hints = keys(
            ("Enter", against), ("Space", "mark"), ("c", "against now"), ("R", "restore"), ("Esc", "close")
        )
        return [*table(_COLUMNS, rows, cells), [], hints]

    def on_key(self, event: events.Key) -> None:
        step = {"j": 1, "down": 1, "k": -1, "up": -1, "pagedown": 15, "pageup": -15}.get(event.key, 0)
        self._at = max(min(self._at + step, len(self._found) - 1), 0)
        number = self._found[self._at].number
        if event.key == "enter":
            first, last = sorted((self._marked or number - 1, number))
            self._page.call(partial(self._compare, first, last))
        elif event.key == "c":
            self._page.call(partial(self._compare, number, None))
        elif event.key == "space":
            self._marked = 0 if self._marked == number else number
        elif event.key in ("R", "q"):
            self.action_close()
            if event.key == "R":
                self._restore(self._found[self._at])
        self.redraw()

    async def _compare(self, first: int, last: int | None) -> None:
        def look(tx: Tx) -> tuple[list[Difference], bytes | None]:
            then, now = (n if n is None else snapshots.moment(tx, name, n) for n in (first, last))
            return snapshots.compare(tx, name, then or 0, now, _MOST)

        name = self._collection
        found, more = await self._page.engine.read(look)
        command = command_line("history", "compare", name, str(first), *[str(last)] * (last is not None))
        title = f"From snapshot {first} to {'now' if last is None else last}"
        self._page.open(Viewer(title, partial(_differences, found, bool(more)), command))

    def _restore(self, snapshot: Snapshot) -> None:
        async def submit(values: Values) -> None:
            await page.file("restore", {"collection": self._collection, "as_of": snapshot.at, **values})

        page = self._page
        if page.feed.read_only or page.feed.simulated:
            return page.host.say(
                "Cannot restore a snapshot here: the console is read-only, or in a drill.", "warn"
            )
        command = ["restore", self._collection, "--snapshot", str(snapshot.number)]
        field = Field("destination", "Into", hint="a directory", required=True, parse=os.path.expanduser)
        return page.open(Form(page.feed, f"Restore snapshot {snapshot.number}", command, [field], submit))


async def show(page: "Page", collection: str) -> None:
    if found := await page.engine.read(lambda tx: snapshots.page(tx, collection, _MOST)):
        page.open(History(page, collection, found))
    else:
        page.host.say(f'"{collection}" has no snapshot yet.')


def undelete(page: "Page", collection: str, path: bytes) -> None:
    async def submit(values: Values) -> None:
        await page.file("undelete", {"collection": collection, "path": [path or b"."], **values})

    field = Field(
        "version",
        "Version",
        hint="the last of each deleted file; or like 2",
        flag="--version",
        parse=whole_number,
    )
    intro = (
        f"{collection}/{printable(path)} gets a new version with the old bytes. Nothing is replaced for good."
    )
    page.open(
        Form(
            page.feed,
            "Undelete",
            ["undelete", collection, os.fsdecode(path or b".")],
            [field],
            submit,
            intro=intro,
        )
    )
