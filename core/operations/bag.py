"""Bag: a restore into `data/`, and then the tag files that make it a BagIt 1.0 bag."""

import hashlib
import os
from datetime import UTC, datetime
from pathlib import Path

import anyio
from sqlalchemy import func, select

from archops import __version__
from archops.config.units import counted
from archops.core.catalogue import outward as o
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import Refused
from archops.core.exchange import exports
from archops.core.exchange.writers import BAG, bag_line
from archops.core.jobs.operation import UNFINISHED
from archops.core.jobs.queue import Request
from archops.core.operations import restore
from archops.core.scope import Selection
from archops.storage.contract import Kind
from archops.storage.names import printable

_OURS = ("payload-oxum", "bagging-date", "bag-software-agent", "bag-size", "bag-count")
"""Labels that describe the bag that came in, and not this one."""


async def request(
    engine: Engine, collection: str, destination: str, *, algorithm: str | None = None
) -> Request:
    root = Path(os.path.abspath(destination))

    def check(tx: Tx) -> str:
        exports.must_be_outside(engine, tx.estate, str(root))
        chosen = exports.choose_algorithm(tx, collection, BAG, algorithm)
        with open(os.devnull, "wb") as nowhere:
            exports.write_manifest(tx, nowhere, collection, BAG, chosen)
        return chosen

    chosen = await engine.read(check)
    unfinished = {"data", "bag-info.txt", f"manifest-{chosen}.txt", f"tagmanifest-{chosen}.txt"}
    names = set(os.listdir(root)) if root.is_dir() else set()
    begun = select(t.job.c.params).where(t.job.c.kind == "bag")
    ours = any(
        row.params["destination"] == str(root / "data")
        for row in await engine.read(lambda tx: tx.rows(begun))
    )
    if names and not (ours and {name for name in names if not name.startswith(".archops")} <= unfinished):
        raise Refused(f"{printable(str(root))} is not empty, and was left as it is. Name a new directory.")
    plain = await restore.request(engine, Selection(None, collection), root / "data")
    return Request(
        "bag", f"export {collection} as a bag to {printable(str(root))}", {**plain.params, "digest": chosen}
    )


class Bag(restore.Restore):
    """bagit.txt comes last, so a directory that lacks anything is no bag."""

    async def plan(self) -> None:
        self.params["as_of"] = (
            self.engine.clock.now()
        )  # the manifest must not list what is ingested meanwhile
        await super().plan()

    async def finish(self) -> None:
        await self.close()
        there = sum([e.info.kind != Kind.DIRECTORY async for page in self._tree.entries() for e in page])
        if any(self.run.counts[name] for name in UNFINISHED):
            self.run.note("the directory has no bagit.txt, since it is not whole")
        elif strangers := there - self.run.counts["restored"]:
            self.run.note(
                f"data/ has {counted(strangers, 'file')} not of the collection, so it was not made a bag"
            )
            await self.run.write(lambda _: self.run.counts.update(failed=1))
        else:
            await self._seal()

    async def _seal(self) -> None:
        root, algorithm = Path(self.params["destination"]).parent, self.params["digest"]
        manifest, name = f"manifest-{algorithm}.txt", self.params["collection"]

        def write(tx: Tx) -> tuple[list[list[str]], int]:
            with exports.new_file(root / manifest, overwrite=True) as out:
                count, size = exports.write_manifest(tx, out, name, BAG, algorithm, self.params["as_of"])
            owner, e = tx.estate.collection(name).id, t.tree_entry.c
            kept = tx.rows(
                o.bag_info.select().where(o.bag_info.c.collection_id == owner).order_by(o.bag_info.c.id)
            )
            fields = [pair for row in kept for pair in row.fields if pair[0].lower() not in _OURS]
            fields = [list(pair) for pair in dict.fromkeys(map(tuple, fields))] + [
                ["Bag-Software-Agent", f"archops {__version__}"],
                ["Bagging-Date", f"{datetime.fromtimestamp(tx.now, UTC):%Y-%m-%d}"],
                ["Payload-Oxum", f"{size}.{count}"],
            ]
            links = select(func.count()).where(
                e.collection_id == owner, e.target.is_not(None), e.superseded_at.is_(None)
            )
            return fields, tx.value(links)

        fields, links = await self.engine.read(write)
        if links:
            self.run.note(f"a bag holds only files, so it lacks {counted(links, 'symbolic link')}")
        await anyio.to_thread.run_sync(_write_tags, root, algorithm, manifest, fields)


def _write_tags(root: Path, algorithm: str, manifest: str, fields: list[list[str]]) -> None:
    info = "".join(f"{printable(label)}: {printable(value)}\n" for label, value in fields).encode()
    declaration = b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n"
    with (root / manifest).open("rb") as file:
        lines = [bag_line(manifest.encode(), hashlib.file_digest(file, algorithm).digest())]
    for name, data in (("bag-info.txt", info), ("bagit.txt", declaration)):
        lines.append(bag_line(name.encode(), hashlib.new(algorithm, data).digest()))
    for name, data in (
        ("bag-info.txt", info),
        (f"tag{manifest}", b"".join(lines)),
        ("bagit.txt", declaration),
    ):
        with exports.new_file(root / name, overwrite=True) as out:
            out.write(data)
