"""The digests that come with an ingest or an adoption: checked against the bytes, and kept beside ours."""

import hashlib
import os
from collections.abc import AsyncGenerator, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

import anyio

from archops.config.units import counted
from archops.core import blocks, digests, hashing
from archops.core.catalogue import outward as o
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.errors import Refused
from archops.core.exchange import bags, custody
from archops.core.exchange.claims import Claim, algorithms_of, contradiction
from archops.core.jobs.run import Run
from archops.storage.contract import Entry, Key, Kind, Meter, Reading, Store
from archops.storage.errors import StoreError
from archops.storage.names import printable


class Contradicted(StoreError):
    """The bytes are not those that the manifest tells of."""


class Vouched:
    """What the manifest claims of one file. The pipeline has it `judge` the bytes before they reach a store."""

    def __init__(self, claims: Sequence[Claim]) -> None:
        self._claims, self.algorithms = claims, algorithms_of(claims)
        self.confirmed: dict[str, bytes] = {}

    def judge(self, found: Mapping[str, bytes]) -> None:
        if why := contradiction(self._claims, found):
            raise Contradicted(f"{why}; it was not taken in")
        self.confirmed = {claim.met_by(found) or "": claim.digest for claim in self._claims}

    def settled_by(self, recorded: Mapping[str, bytes]) -> bool:
        """Whether digests that were taken from these bytes before bear out every claim."""
        if settled := all(claim.met_by(recorded) for claim in self._claims):
            self.judge(recorded)
        return settled


async def read(
    store: Store, wanted: Sequence[tuple[Key, Version]], vouched: Mapping[bytes, Vouched], meter: Meter,
    *, flush: bool = False,
) -> Sequence[Reading | StoreError]:  # fmt: skip
    """Read each version's key once, for its own digest and for those that the manifest has of its path.

    A new version also gets its block digests, unless they would cost a second read.
    """
    cut = {v: blocks.algorithm(v.block) for _, v in wanted if v.block}
    if flush and hashing.flushes_apart(store):
        cut = {}
    if not (vouched or cut):
        return await store.checksum_many([(key, v.algorithm) for key, v in wanted], flush=flush, meter=meter)
    asks = [
        (key, list(dict.fromkeys([v.algorithm, *(vouched[v.path].algorithms if v.path in vouched else ())])))
        for key, v in wanted
    ]
    for (_, version), (_, algorithms) in zip(wanted, asks, strict=True):
        algorithms += [cut[version]] if version in cut else []
    found: list[Reading | StoreError] = []
    for (_, version), answer in zip(wanted, await hashing.read(store, asks, meter, flush=flush), strict=True):
        try:
            if isinstance(answer, StoreError):
                raise answer
            if version.path in vouched:
                vouched[version.path].judge(answer.digests)
            if version in cut:
                version.blocks = answer.digests[cut[version]]
            found.append(Reading(answer.digests[version.algorithm], answer.info))
        except StoreError as error:
            found.append(error)
    return found


def unsettled(tx: Tx, versions: Sequence[Version], vouched: Mapping[bytes, Vouched]) -> set[Version]:
    """Those that must be read to judge the manifest, though they look unchanged."""
    listed = [version for version in versions if version.path in vouched]
    further = digests.known(tx, [version.id for version in listed]) if listed else {}
    return {v for v in listed if not vouched[v.path].settled_by({**further[v.id], v.algorithm: v.digest})}


def _fingerprint(manifest: str) -> str:
    if os.path.exists(manifest) and not os.path.isfile(manifest):
        raise Refused(
            f"the manifest {printable(manifest)} must be a plain file, since a resumed job reads it again."
        )
    try:
        with open(manifest, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise Refused(
            f"cannot read the manifest {printable(manifest)}: {error.strerror}. Check the path."
        ) from None


async def params(
    manifest: str | os.PathLike[str] | None, source: str | None = None, bag: str | None = None
) -> dict[str, Any]:
    """A job's parameters. `bag` is `whole`, `payload` or `no`; by default a `source` that is one goes in whole.

    A manifest that makes no sense is refused now, before a job is filed.
    """
    found: dict[str, Any] = {}
    if manifest is not None:
        if bag in ("whole", "payload"):
            raise Refused("a bag has its own manifests, so --manifest does not go with --bag.")
        path = os.path.abspath(manifest)
        found = {"manifest": path, "manifest_sha256": await anyio.to_thread.run_sync(_fingerprint, path)}
    elif (
        source
        and bag != "no"
        and (bags.looks_like_one(source) if bag else os.path.lexists(f"{source}/bagit.txt"))
    ):
        found = {"bag": bag or "whole"}
    elif bag in ("whole", "payload"):
        raise Refused(f"{printable(source or '')} is not a bag: it has no bagit.txt.")
    try:
        if found:
            (await custody.load(source or "", found.get("manifest"))).close()
    except Refused as error:
        if "bag" not in found:
            raise
        raise Refused(
            f"the bag cannot be checked: {error}\nTo take it in as plain files, add: --bag no"
        ) from None
    return found


def _astray(held: custody.Custody) -> bool:
    matched, absent, extra = (
        next(each, None) for each in (held.checklist.matched(), held.checklist.absent(), held.extras())
    )
    return bool(absent and extra and not matched)


class Supplied:
    """For one run. `prefix` is what the tree's paths have before the collection's."""

    def __init__(self, run: Run, held: custody.Custody) -> None:
        self._run, self._held = run, held
        self._bad_tags: dict[bytes, str] = {}
        self._prefix = bags.PAYLOAD if run.params.get("bag") == "payload" else b""

    @classmethod
    async def load(
        cls, run: Run, pages: AsyncGenerator[Sequence[Entry], None], root: str, prefix: bytes = b""
    ) -> "Supplied":
        if (manifest := run.params.get("manifest")) and run.params[
            "manifest_sha256"
        ] != await anyio.to_thread.run_sync(_fingerprint, manifest):
            raise Refused(
                f"the manifest {printable(manifest)} has changed since the job was filed. Run the command anew."
            )
        held = await custody.load(root, manifest)
        try:
            await held.match(pages, root, prefix)
            if not held.bag and await anyio.to_thread.run_sync(_astray, held):
                raise Refused(
                    "none of the manifest's paths is there, so nothing was taken in. "
                    "Are they relative to another directory?"
                )
        except BaseException:
            held.close()
            raise
        return cls(run, held)

    def close(self) -> None:
        self._held.close()

    def vouch(self, paths: Sequence[bytes]) -> dict[bytes, Vouched]:
        found = self._held.checklist.claims_of([self._prefix + path for path in paths])
        return {path.removeprefix(self._prefix): Vouched(claims) for path, claims in found.items()}

    def _troubles(self) -> Iterator[tuple[bytes, str, str]]:
        held, checklist = self._held, self._held.checklist
        for path, error in checklist.absent():
            if not error:  # what cannot be listed is reported by the scan
                yield path, "missing", "the manifest lists it, but it is not there"
        for path, kind, _, claims in checklist.matched():
            if kind != Kind.FILE and algorithms_of(claims):
                yield path, "missing", "the manifest lists a file, but something else has its name"
        if held.bag:
            yield from ((path, "invalid", why) for path, why in [*held.bag.faults, *self._bad_tags.items()])
            extras = (path for path, error in held.extras() if not error)
            yield from ((path, "invalid", "the bag's manifest does not list it") for path in extras)

    async def report(self, collection_id: int) -> None:
        """List what is wrong before any of the payload is read."""
        run, held = self._run, self._held

        def record(page: list[tuple[bytes, str, str]], tx: Tx) -> None:
            for path, verdict, reason in page:
                run.counts[verdict] += 1
                run.problem(tx, (collection_id, path.removeprefix(self._prefix)), None, verdict, reason)

        troubles = self._troubles()
        while page := await anyio.to_thread.run_sync(lambda: list(islice(troubles, 2000))):
            await run.write(partial(record, page))
        for warning in held.warnings[:20]:
            run.note(warning)
        if held.bag and held.bag.info and not run.counts["invalid"]:
            await run.write(partial(_keep_info, collection_id, held.bag.info))

    async def check_tag_files(self, root: Store) -> None:
        """A bag's metadata is believed only if they are whole."""
        if not self._held.bag:
            return
        tags = await anyio.to_thread.run_sync(
            lambda: [
                (path, claims)
                for path, kind, _, claims in self._held.checklist.matched()
                if kind == Kind.FILE and not path.startswith(bags.PAYLOAD)
            ]
        )
        answers = await hashing.read(root, [(path, algorithms_of(claims)) for path, claims in tags])
        for (path, claims), answer in zip(tags, answers, strict=True):
            if isinstance(answer, StoreError):
                self._bad_tags[path] = f"it cannot be read: {answer}"
            elif why := contradiction(claims, answer.digests):
                self._bad_tags[path] = why

    def finish(self) -> None:
        counts = self._run.counts
        if (
            not self._held.bag
            and (unvouched := counts["added"] + counts["unchanged"] - counts["verified"]) > 0
        ):
            self._run.note(f"the manifest has no digest for {counted(unvouched, 'file')}, taken as found")


def _keep_info(collection_id: int, fields: list[list[str]], tx: Tx) -> None:
    mine = o.bag_info.select().where(o.bag_info.c.collection_id == collection_id)
    if fields not in [row.fields for row in tx.rows(mine)]:
        tx.run(o.bag_info.insert().values(collection_id=collection_id, fields=fields))
        tx.event(
            "bag", f"kept {counted(len(fields), 'field')} of a bag's metadata", collection_id=collection_id
        )


def keep(tx: Tx, run: Run, versions: Sequence[Version], vouched: Mapping[bytes, Vouched]) -> None:
    """Record the supplied digests that these versions' bytes bore out."""
    confirmed = {
        v: vouched[v.path].confirmed for v in versions if v.path in vouched and vouched[v.path].confirmed
    }
    if not confirmed:
        return
    run.counts["verified"] += len(confirmed)
    new = digests.add(tx, {version.id: some for version, some in confirmed.items()}, supplied=True)
    for version in confirmed:
        for name, value in new.get(version.id, {}).items():
            version.event(
                tx, "supplied", f"version {version.number} matches the supplied {name} {value.hex()}", None
            )
