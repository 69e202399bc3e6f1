"""The dialogs that file jobs. A worker does the work."""

import os
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from archops.config.units import counted, parse_duration, parse_rate, parse_time
from archops.console import wording
from archops.console.tui.dialogs.confirm import Confirm
from archops.console.tui.dialogs.form import ANY, Field, Form, Values, command_line, switch
from archops.console.tui.text import wrap
from archops.core.errors import Refused
from archops.core.jobs.queue import Request
from archops.core.operations import adopt, audit, ingest, repair, replicate, restore, trim
from archops.core.scope import Scope, Selection

if TYPE_CHECKING:
    from archops.console.tui.pages.page import Page

Marked = Mapping[str, Sequence[bytes]]
"""Paths by collection; an empty path stands for the whole collection."""

BWLIMIT = Field("bwlimit", "Bandwidth", hint="no limit; or like 20MB/s", flag="--bwlimit", parse=parse_rate)


def stores(page: "Page") -> list[str]:
    return [view.name for view in page.overview.estate.present()]


def collections(page: "Page") -> list[str]:
    return sorted(each.name for each in page.overview.estate.collections.values())


def any_collection(page: "Page") -> Field:
    return Field("collection", "Collection", flag="--collection", choices=[ANY, *collections(page)])


def _any_store(page: "Page", chosen: str | None) -> Field:
    return Field("store", "Store", chosen or "", flag="--store", choices=[ANY, *stores(page)])


def _level(page: "Page") -> Field:
    levels = page.overview.estate.config.archive.levels
    return Field("level", "Level", hint=f"for a new one: {', '.join(levels)}", flag="--level")


def _job_form(
    page: "Page", title: str, command: Sequence[str], fields: Sequence[Field], intro: str,
    request: Callable[[Values], Awaitable[Request]],
) -> None:  # fmt: skip
    async def submit(values: Values) -> None:
        await page.file([await request(values)], values["bwlimit"])

    page.open(Form(page.feed, title, command, [*fields, BWLIMIT], submit, intro=intro))


def start_ingest(page: "Page") -> None:
    fields = [
        Field(
            "directory", "Directory", hint="the directory to copy in", required=True, parse=os.path.expanduser
        ),
        Field("collection", "Collection", hint="a name, new or known", flag="--collection", required=True),
        _level(page),
        switch("checksum", "Read all", "--checksum", hint="even files that look unchanged"),
    ]
    _job_form(
        page, "Ingest", ["ingest"], fields, "Copies a directory's contents in. The directory is never changed.",
        lambda v: ingest.request(
            page.engine, v["directory"], v["collection"], level=v["level"], checksum=v["checksum"]
        ),
    )  # fmt: skip


def start_adopt(page: "Page", store: str | None) -> None:
    fields = [
        Field("collection", "Folder", hint="a directory at the top of the store", required=True),
        Field("store", "Store", store or "", flag="--store", choices=stores(page)),
        _level(page),
    ]
    _job_form(
        page, "Adopt", ["adopt"], fields, "Catalogues a folder that is in a store already. Nothing is moved.",
        lambda v: adopt.request(page.engine, v["collection"], v["store"], level=v["level"]),
    )  # fmt: skip


def start_audit(page: "Page", store: str | None) -> None:
    fields = [
        switch("all", "Every copy", "--all", on=True, hint="no: only those that are due"),
        _any_store(page, store),
        any_collection(page),
        switch("unknown", "Unknown files", "--unknown", hint="list what the catalogue does not know"),
        Field("time_limit", "Time limit", hint="none; or like 2h", flag="--time-limit", parse=parse_duration),
    ]

    def request(v: Values) -> Awaitable[Request]:
        selection = Selection(v["store"], v["collection"])
        return audit.request(
            page.engine, selection, all=v["all"], unknown=v["unknown"], time_limit=v["time_limit"]
        )

    _job_form(page, "Audit", ["audit"], fields, "Reads copies from their disks, and changes none.", request)


def start_repair(page: "Page", store: str | None) -> None:
    bad = sum(each.bad for each in page.overview.status.stores if each.state not in ("lost", "retired"))
    _job_form(
        page, "Repair", ["repair"], [_any_store(page, store), any_collection(page)],
        f"{counted(bad, 'copy')} known to be bad. The bytes that a repair replaces stay in quarantine.",
        lambda v: repair.request(page.engine, Selection(v["store"], v["collection"])),
    )  # fmt: skip


def start_replicate(page: "Page") -> None:
    fields = [Field("to", "To", flag="--to", choices=[ANY, *stores(page)]), any_collection(page)]
    _job_form(
        page, "Replicate", ["replicate"], fields, "Makes the copies that levels ask for.",
        lambda v: replicate.request(page.engine, Selection(None, v["collection"]), to=v["to"]),
    )  # fmt: skip


def _path_flags(paths: Sequence[bytes]) -> list[str]:
    shown = [word for path in paths[:3] if path for word in ("--path", os.fsdecode(path))]
    return shown + ["..."] * (len(paths) > 3)


def start_restore(page: "Page", marked: Marked) -> None:
    if len(marked) > 1:
        raise Refused("the marked files are in several collections. Restore one collection at a time.")
    chosen, paths = next(iter(marked.items()), (None, ()))
    fields = [
        Field("collection", "Collection", choices=[chosen] if chosen else collections(page)),
        Field("destination", "Destination", hint="a directory", required=True, parse=os.path.expanduser),
        Field("as_of", "As of", hint="now; or like 2026-03-01T14:30", flag="--as-of", parse=parse_time),
    ]
    what = counted(len(paths), "path") if paths and all(paths) else "the collection"
    _job_form(
        page, "Restore", ["restore", *_path_flags(paths)], fields,
        f"Writes {what} into a directory, verified. Other bytes there are never overwritten.",
        lambda v: restore.request(page.engine, _selection(v["collection"], paths), v["destination"], as_of=v["as_of"]),
    )  # fmt: skip


def _selection(collection: str, paths: Sequence[bytes]) -> Selection:
    return Selection(None, collection, paths if all(paths) else ())


async def check_marked(page: "Page", kind: str, marked: Marked) -> None:
    """Audit or repair some files at once: neither can lose anything."""
    requests = [
        await (
            audit.request(page.engine, each, all=True)
            if kind == "audit"
            else repair.request(page.engine, each)
        )
        for each in (_selection(collection, paths) for collection, paths in marked.items())
    ]
    collection, paths = next(iter(marked.items()))
    await page.file(requests, command=command_line(kind, "--collection", collection, *_path_flags(paths)))


async def start_trim(page: "Page") -> None:
    spare, estate = await page.engine.read(lambda tx: (trim.wanted(tx, Scope()), tx.estate))
    if not (totals := trim.totals(estate, spare)):
        raise Refused("there is no surplus copy.")
    plan = list(wording.trim_plan(totals))

    async def go() -> None:
        await page.file([await trim.request(page.engine, Selection())])

    page.open(
        Confirm(
            page.feed,
            "Trim",
            lambda cells: wrap("\n".join(plan), cells),
            " ".join(totals),
            "archops trim",
            go,
        )
    )
