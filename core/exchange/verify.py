"""Checks a directory against a manifest, or as a bag. It needs no archive, and changes nothing."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing

import anyio

from archops.core import hashing
from archops.core.errors import Refused
from archops.core.exchange import bags, custody
from archops.core.exchange.checklist import Outside
from archops.core.exchange.claims import Claim, algorithms_of, contradiction
from archops.core.exchange.custody import Custody
from archops.core.exchange.text import BadManifest
from archops.core.results import LISTED, Problem, VerifyResult
from archops.core.tasks import together
from archops.storage.contract import Kind, Spec, Store
from archops.storage.errors import StoreError
from archops.storage.local.store import LocalStore
from archops.storage.names import printable

Each = Callable[[bytes, str], None]
"""Told of every listed path, as the manifest spells it, with its verdict."""
_FILES, _BYTES, _READERS = 1000, 256 << 20, 4
_ORDER = ("invalid", "corrupt", "missing", "unchecked", "extra")


async def verify(
    directory: str | os.PathLike[str],
    manifest: str | os.PathLike[str] | None = None,
    *,
    progress: Callable[[int], None] | None = None,
    each: Each | None = None,
) -> VerifyResult:
    """With no manifest, the directory must be a bag. `progress` is told how many files have been read.

    Raise `Refused` for a manifest that cannot be read to its end, or that leads outside the directory.
    """
    root = os.path.abspath(directory)
    try:
        os.scandir(root).close()
    except OSError as error:
        raise Refused(
            f"cannot read the directory {printable(root)}: {error.strerror}. Check the path."
        ) from None
    if manifest is None and not bags.looks_like_one(root):
        raise Refused(
            f"{printable(root)} is not a bag: it has no bagit.txt. Name a manifest with --manifest FILE."
        )
    try:
        held = await custody.load(root, None if manifest is None else os.fspath(manifest))
    except BadManifest as error:
        if manifest is not None or isinstance(error, Outside):
            raise
        fault = Problem(
            collection=None, path=b".", store=None, verdict="invalid", reason=str(error).rstrip(".")
        )
        return VerifyResult(format="BagIt", exit_code=1, invalid=1, problems=(fault,))
    tree = LocalStore(Spec(root, root))
    try:
        with closing(held):
            await held.match(tree.entries(), root)
            return await _Check(held, tree, progress, each).run()
    finally:
        await tree.close()


class _Check:
    def __init__(
        self, held: Custody, tree: Store, progress: Callable[[int], None] | None, each: Each | None
    ) -> None:
        self._held, self._tree, self._progress, self._each = held, tree, progress, each
        self._counts: Counter[str] = Counter()
        self._problems: dict[str, list[Problem]] = {word: [] for word in _ORDER}
        self._read = 0

    def _note(self, path: bytes, verdict: str, reason: str = "", listed: bytes | None = None) -> None:
        tag_file = self._held.bag and not path.startswith(bags.PAYLOAD)
        self._counts[verdict] += not (tag_file and verdict == "ok")
        if self._each and listed is not None:
            self._each(self._held.checklist.as_written(listed), verdict)
        if verdict != "ok" and len(self._problems[verdict]) < LISTED:
            problem = Problem(
                collection=None, path=path, store=None, verdict=verdict, reason=printable(reason)
            )
            self._problems[verdict].append(problem)

    def _batches(self) -> Iterator[list[tuple[bytes, list[Claim]]]]:
        batch, room = list[tuple[bytes, list[Claim]]](), _BYTES
        for path, kind, size, claims in self._held.checklist.matched():
            digested = any(claim.algorithms for claim in claims)
            if kind == Kind.FILE and digested:
                batch.append((path, claims))
                room -= size
            elif kind == Kind.FILE:
                self._note(
                    path,
                    "unchecked",
                    f"line {claims[0].line:,} of the manifest has no digest",
                    claims[0].path,
                )
            elif digested:
                self._note(path, "missing", "something that is not a file has its name", claims[0].path)
            if len(batch) == _FILES or room <= 0:
                yield batch
                batch, room = [], _BYTES
        if batch:
            yield batch

    async def _reader(self, batches: Iterator[list[tuple[bytes, list[Claim]]]]) -> None:
        """As in an audit, bad news takes two reads."""
        for batch in batches:
            doubts, first = [], await self._judge(batch)
            for (path, claims), (verdict, _) in zip(batch, first, strict=True):
                if verdict == "ok":
                    self._note(path, "ok", listed=claims[0].path)
                else:
                    doubts.append((path, claims))
            for (path, claims), (verdict, reason) in zip(doubts, await self._judge(doubts), strict=True):
                self._note(path, verdict, reason, claims[0].path)
                if verdict == "ok" and len(self._held.warnings) < LISTED:
                    self._held.warnings.append(
                        f'a first read of "{printable(path)}" failed, and a second matched'
                    )
            self._read += len(batch)
            if self._progress:
                self._progress(self._read)

    async def _judge(self, batch: list[tuple[bytes, list[Claim]]]) -> list[tuple[str, str]]:
        answers = await hashing.read(self._tree, [(path, algorithms_of(claims)) for path, claims in batch])
        verdicts = []
        for (_, claims), answer in zip(batch, answers, strict=True):
            if isinstance(answer, StoreError):
                verdicts.append(("unchecked", f"it cannot be read: {answer}"))
            else:
                why = contradiction(claims, answer.digests)
                verdicts.append(("corrupt", why) if why else ("ok", ""))
        return verdicts

    def _the_rest(self) -> None:
        held = self._held
        for path, error in held.checklist.absent():
            verdict, reason = (
                ("unchecked", f"it cannot be seen: {error}") if error else ("missing", "it is not there")
            )
            self._note(path, verdict, reason, path)
        for path, error in held.extras():
            if error and held.bag:
                self._note(path, "unchecked", f"it cannot be listed: {error}")
            elif not error:
                self._note(path, "extra", "no line of the manifest names it")
            elif len(held.warnings) < LISTED:
                held.warnings.append(f'"{printable(path)}" cannot be listed: {error}')
        for path, reason in held.bag.faults if held.bag else ():
            self._note(path, "invalid", reason)

    async def run(self) -> VerifyResult:
        batches, counts, held = self._batches(), self._counts, self._held
        await together([self._reader(batches) for _ in range(_READERS)])
        await anyio.to_thread.run_sync(self._the_rest)
        if counts["missing"] and counts["extra"] and not self._read:
            held.warnings.append("no listed path is there: are they relative to another directory?")
        problems = [p for word in _ORDER for p in sorted(self._problems[word], key=lambda p: p.path)][:LISTED]
        bad = counts["corrupt"] or counts["missing"] or counts["invalid"] or (held.bag and counts["extra"])
        return VerifyResult(
            format=held.format, exit_code=1 if bad else 3 if counts["unchecked"] else 0, ok=counts["ok"],
            corrupt=counts["corrupt"], missing=counts["missing"], extra=counts["extra"], unchecked=counts["unchecked"],
            invalid=counts["invalid"], warnings=tuple(held.warnings), problems=tuple(problems),
            problems_omitted=sum(counts[word] for word in _ORDER) - len(problems),
        )  # fmt: skip
