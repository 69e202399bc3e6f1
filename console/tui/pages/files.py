"""Screen 3: replica health, as a grid of files by stores."""

import os
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

from textual.app import ComposeResult

from archops.config.units import counted, format_size
from archops.console.tui import figures
from archops.console.tui.dialogs import history, reports, requests
from archops.console.tui.dialogs.form import Field, Form, Values, command_line, switch
from archops.console.tui.dialogs.viewer import Viewer
from archops.console.tui.pages.lists import PagedPage, parse_filter
from archops.console.tui.pages.page import Host
from archops.console.tui.text import Column, Line, Part, Span, dim, joined, line, spread
from archops.console.tui.widgets.grid import Row
from archops.console.tui.widgets.lines import Lines
from archops.core import browse, health
from archops.core.browse import FileFilter, FileRow
from archops.core.catalogue.transaction import Tx
from archops.core.estate import StoreView
from archops.core.health import Mark
from archops.storage.names import printable

_SIGNS = {
    Mark.OK: Span("●", "good"), Mark.CORRUPT: Span("✗", "bad"), Mark.MISSING: Span("○", "bad"),
    Mark.UNREADABLE: Span("!", "bad"), Mark.RETIRING: Span("-", "warn"), Mark.TWIN: Span("=", "warn"),
}  # fmt: skip
_DOUBTED = Span("?", "warn")
_NO_COPY = Span("·", "track")


class FilesPage(PagedPage):
    NAME = "files"
    FILTER_HINT = "words, or collection: path: digest: health: store:"
    NEEDS_A_ROW = ("mark", "level", "audit", "repair", "restore", "history", "undelete")

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._browsing: tuple[str | None, bytes] | None = None
        """The collection and directory, or None for the list with the worst first."""

    def compose(self) -> ComposeResult:
        yield self.grid
        yield Lines(self._legend, id="legend")

    def _legend(self, cells: int, _: int) -> list[Line]:
        shown = [Mark.OK, Mark.CORRUPT, Mark.MISSING, Mark.UNREADABLE]
        shown += [
            m
            for m in (Mark.RETIRING, Mark.TWIN)
            if any(m in row.value.marks.values() for row in self.grid.rows)
        ]
        signs = [line(_SIGNS[mark], dim(f" {mark.name.lower()}")) for mark in shown]
        marked = line(Span(f"{len(self.grid.marked)} marked", "mark")) if self.grid.marked else []
        return [spread(joined([*signs, line(_DOUBTED, dim(" store in doubt"))]), marked, cells)]

    def fetch(self, tx: Tx, start: Any, limit: int) -> tuple[str, Sequence[FileRow]]:
        if self._browsing and not self.filter:
            collection, directory = self._browsing
            where = f"{collection}/{printable(directory)}" if collection else "collections"
            return f"Files · {where}", browse.listing(tx, collection, directory, limit, start)
        wanted = FileFilter(**parse_filter(self.filter, ("collection", "path", "digest", "health", "store")))
        total = browse.count(tx, wanted)
        return "Files, worst first" + ("" if total is None else f" · {total:,}"), browse.find(
            tx, wanted, limit, start
        )

    def cursor_after(self, value: FileRow) -> Any:
        return value.cursor

    def lay_out(self, values: Sequence[FileRow]) -> tuple[Sequence[Column], Sequence[Row], str]:
        stores = [view for view in self.overview.estate.stores.values() if view.mode != "retired"]
        names, room = [view.name for view in stores], self.app.size.width - 44
        while sum(len(name) + 2 for name in names) > room and (longest := max(map(len, names))) > 2:
            names = [f"…{name[2:]}" if len(name) == longest else name for name in names]
        columns = [Column("health", least=7), *map(Column, names), Column("size", True, spare=1)]
        columns.append(Column("file", stretch=True, least=24, path=True))
        rows = [Row((row.collection, row.path), row, self._cells(row, stores)) for row in values]
        return columns, rows, "No files yet. Press i to ingest a directory, or A to adopt a folder."

    def _cells(self, row: FileRow, stores: Sequence[StoreView]) -> list[Part]:
        def sign(view: StoreView) -> Span:
            mark = row.marks.get(view.name)
            return (
                _NO_COPY
                if mark is None
                else _DOUBTED
                if mark == Mark.OK and not view.counts
                else _SIGNS[mark]
            )

        if not row.id:
            name = printable(row.path.rpartition(b"/")[2]) or row.collection
            size = "" if row.path else format_size(row.size)
            return [figures.state(row.health), *[""] * len(stores), size, Span(f"{name}/", "key")]
        inside = self._browsing and not self.filter
        name = (
            printable(row.path.rpartition(b"/")[2]) if inside else f"{row.collection}/{printable(row.path)}"
        )
        state = dim("deleted") if row.deleted else format_size(row.size)
        return [figures.state(row.health), *map(sign, stores), state, name]

    def _chosen(self) -> requests.Marked:
        """The marked rows, or else the one under the cursor."""
        paths: dict[str, list[bytes]] = defaultdict(list)
        for row in self.grid.marked.values() or [self.grid.current]:
            paths[row.collection].append(row.path)
        return paths

    def copied(self) -> str:
        return f"{self.grid.current.collection}/{printable(self.grid.current.path)}"

    def do_mark(self) -> None:
        self.grid.toggle_mark()
        self.query_one("#legend", Lines).redraw()

    def do_browse(self) -> None:
        self._browsing = None if self._browsing else (None, b"")
        self.host.turn_to(self.NAME, "")

    def do_open(self) -> None:
        async def show() -> None:
            facts = await self.engine.read(lambda tx: browse.facts(tx, row.collection, row.path))
            command = command_line("show", row.collection, os.fsdecode(row.path))
            self.open(Viewer("File", partial(reports.file, facts, self.overview.at), command))

        row: FileRow = self.grid.current
        if row.id:
            self.call(show)
        else:
            self._browsing = row.collection, row.path
            self.restart()

    def do_back(self) -> None:
        if self.grid.marked:
            self.grid.marked.clear()
            super(PagedPage, self).update()
        elif self._browsing and self._browsing[0] and not self.filter:
            collection, directory = self._browsing
            self._browsing = (collection, directory.rpartition(b"/")[0]) if directory else (None, b"")
            self.restart()
        else:
            super().do_back()

    def do_audit(self) -> None:
        self.call(partial(requests.check_marked, self, "audit", self._chosen()))

    def do_repair(self) -> None:
        self.call(partial(requests.check_marked, self, "repair", self._chosen()))

    def do_restore(self) -> None:
        requests.start_restore(self, self._chosen())

    def do_history(self) -> None:
        self.call(partial(history.show, self, self.grid.current.collection))

    def do_undelete(self) -> None:
        history.undelete(self, self.grid.current.collection, self.grid.current.path)

    def do_level(self) -> None:
        estate = self.overview.estate
        collection, levels = estate.collection(self.grid.current.collection), estate.config.archive.levels

        async def submit(v: Values) -> None:
            await self.feed.order("collection set", collection=collection.name, **v)
            self.host.say(
                "The level is set. A running `archops worker` follows it; or press c to copy, T to trim."
            )

        fields = [
            Field("level", "Level", collection.level_name, flag="--level", choices=list(levels)),
            switch(
                "archivable",
                "Archivable",
                "--archivable",
                collection.archivable,
                "may go to the level's cold store",
            ),
        ]
        intro = "\n".join(f"{name}: {health.demand(level)}" for name, level in levels.items())
        intro += f"\n{counted(len(levels), 'level')} in archive.yaml; add more there."
        command = ["collection", "set", collection.name]
        self.open(
            Form(self.feed, f"Level of {collection.name}", command, fields, submit, intro=intro, verb="set")
        )
