"""The dialogs that file jobs. A worker does the work."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from archops.config.units import counted, parse_duration, parse_rate, parse_time
from archops.console import wording
from archops.console.tui.dialogs.confirm import Confirm
from archops.console.tui.dialogs.form import ANY, Field, Form, Values, command_line, switch
from archops.console.tui.text import wrap
from archops.core import audit_plan
from archops.core.errors import Refused
from archops.core.operations import trim
from archops.core.scope import Scope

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
    page: "Page", command: Sequence[str], fields: Sequence[Field], intro: str, **fixed: object
) -> None:
    """The fields have the names of the order's values."""

    async def submit(values: Values) -> None:
        await page.file(command[0], {**values, **fixed})

    page.open(Form(page.feed, command[0].capitalize(), command, [*fields, BWLIMIT], submit, intro=intro))


def start_ingest(page: "Page") -> None:
    fields = [
        Field(
            "directory", "Directory", hint="the directory to copy in", required=True, parse=os.path.expanduser
        ),
        Field("collection", "Collection", hint="a name, new or known", flag="--collection", required=True),
        _level(page),
        switch("checksum", "Read all", "--checksum", hint="even files that look unchanged"),
    ]
    _job_form(page, ["ingest"], fields, "Copies a directory's contents in. The directory is never changed.")


def start_adopt(page: "Page", store: str | None) -> None:
    fields = [
        Field("collection", "Folder", hint="a directory at the top of the store", required=True),
        Field("store", "Store", store or "", flag="--store", choices=stores(page)),
        _level(page),
    ]
    _job_form(page, ["adopt"], fields, "Catalogues a folder that is in a store already. Nothing is moved.")


def start_audit(page: "Page", store: str | None) -> None:
    fields = [
        switch("all", "Every copy", "--all", on=True, hint="no: only those that are due"),
        _any_store(page, store),
        any_collection(page),
        switch("unknown", "Unknown files", "--unknown", hint="list what the catalogue does not know"),
        Field("time_limit", "Time limit", hint="none; or like 2h", flag="--time-limit", parse=parse_duration),
    ]
    intro, estate = "Reads copies from their disks, and changes none.", page.overview.estate
    for status in page.overview.status.stores:
        if burden := wording.burden(audit_plan.cycle(page.engine, estate.store(status.name), status)):
            intro += f' Every copy in "{status.name}": {burden}.'
    _job_form(page, ["audit"], fields, intro)


def start_repair(page: "Page", store: str | None) -> None:
    bad = sum(each.bad for each in page.overview.status.stores if each.state not in ("lost", "retired"))
    intro = f"{counted(bad, 'copy')} known to be bad. The bytes that a repair replaces stay in quarantine."
    _job_form(page, ["repair"], [_any_store(page, store), any_collection(page)], intro)


def start_replicate(page: "Page") -> None:
    fields = [Field("to", "To", flag="--to", choices=[ANY, *stores(page)]), any_collection(page)]
    _job_form(page, ["replicate"], fields, "Makes the copies that levels ask for.")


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
    intro = f"Writes {what} into a directory, verified. Other bytes there are never overwritten."
    fields = fields[:1] if page.feed.simulated else fields
    _job_form(page, ["restore", *_path_flags(paths)], fields, intro, path=_paths(paths))


def _paths(paths: Sequence[bytes]) -> list[str]:
    return list(map(os.fsdecode, paths)) if all(paths) else []


async def check_marked(page: "Page", kind: str, marked: Marked) -> None:
    """Audit or repair some files at once: neither can lose anything."""
    for collection, paths in marked.items():
        values = {
            "collection": collection,
            "path": _paths(paths),
            **({"all": True} if kind == "audit" else {}),
        }
        await page.file(
            kind, values, command=command_line(kind, "--collection", collection, *_path_flags(paths))
        )


async def start_trim(page: "Page") -> None:
    spare, estate = await page.engine.read(lambda tx: (trim.wanted(tx, Scope()), tx.estate))
    if not (totals := trim.totals(estate, spare)):
        raise Refused("there is no surplus copy.")
    plan = list(wording.trim_plan(totals))

    async def go() -> None:
        await page.file("trim", {})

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
