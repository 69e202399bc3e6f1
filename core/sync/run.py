"""One sync: look at both sides, settle conflicts, fetch, send; and again, if either side moved meanwhile."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import anyio

from archops.config.units import counted, format_size
from archops.core.catalogue.versions import parents
from archops.core.errors import ArchopsError, Busy, Clash, Refused, Stale
from archops.core.history.changes import MOST, Change, Source
from archops.core.results import LISTED, Problem
from archops.core.surroundings import Surroundings
from archops.core.sync.ends import End
from archops.core.sync.folder import Folder, conflict_name
from archops.core.sync.memory import Memory, remembering
from archops.core.sync.table import Base, Step, There, decide
from archops.storage.errors import StoreError
from archops.storage.local.syscalls import LARGE
from archops.storage.names import printable

_ROUNDS = 8
_ROT = "its bytes have changed but not its size and mtime: suspected rot here. If the change is meant, `touch` it"
_VANISHED = (
    "the archive has no record of it any more, as after a purge. Delete it; or to upload it, add --afresh"
)
_CHANGE_STAYS = "it was deleted on one side and changed on the other; the change stays"
_MANY = 20
"""From so many deletions on, half of the files are a mass delete."""


@dataclass
class Synced:
    uploaded: int = 0
    downloaded: int = 0
    deleted_here: int = 0
    deleted_there: int = 0
    conflicts: int = 0
    damaged: int = 0
    """Lost in the archive, or suspected of rot here."""
    failed: int = 0
    skipped: int = 0
    problems: list[Problem] = field(default_factory=list)
    problems_omitted: int = 0

    @property
    def exit_code(self) -> int:
        return 1 if self.conflicts or self.damaged else 3 if self.failed else 0


def _parts(wanted: Sequence[tuple[bytes, There]]) -> Iterator[list[tuple[bytes, There]]]:
    part, size = list[tuple[bytes, There]](), 0
    for pair in wanted:
        part.append(pair)
        if (size := size + min(pair[1].size, 4 * LARGE)) >= 16 * LARGE or len(part) == 500:
            yield part
            part, size = [], 0
    yield from [part] * bool(part)


class _Sync:
    def __init__(
        self, folder: Folder, end: End, memory: Memory, message: str, deletes_confirmed: bool
    ) -> None:
        self._folder, self._end, self._memory = folder, end, memory
        self._message, self._confirmed = message, deletes_confirmed
        self.result = Synced()
        self._conflicts: dict[bytes, str] = {}
        self._failed: dict[bytes, str] = {}
        self._theirs: dict[bytes, There] = {}
        self._refused: dict[bytes, object] = {}
        """How the files looked that were in a batch which did not apply."""
        self._damaged: dict[bytes, str] = {}
        self._clashes: dict[bytes, list[str]] = defaultdict(list)
        """One that comes twice is no race with another client."""

    async def run(self) -> Synced:
        await self._folder.recover(self._memory)
        for _ in range(_ROUNDS):
            if await self._round():
                break
        else:
            self._failed[b""] = "both sides kept changing; sync again"
        skipped = dict.fromkeys(self._folder.skipped, "links and special files are not synced")
        kinds = {
            "damaged": self._damaged,
            "conflict": self._conflicts,
            "failed": self._failed,
            "skipped": skipped,
        }
        result = self.result
        result.damaged, result.conflicts, result.failed, result.skipped = map(len, kinds.values())
        problems = [
            Problem(collection=self._end.collection, path=path, store=None, verdict=verdict, reason=reason)
            for verdict, some in kinds.items()
            for path, reason in sorted(some.items())
        ]
        result.problems, result.problems_omitted = problems[:LISTED], len(problems[LISTED:])
        return result

    async def _plan(self) -> tuple[dict[Step, list[bytes]], list[bytes]]:
        """The paths for each step, and those for which it settles a conflict."""
        folder, bases = self._folder, self._memory.bases
        self._theirs = theirs = await self._end.listing()
        await folder.scan(bases, theirs)
        self._failed = {path: f"it cannot be read: {why}" for path, why in folder.unseen.items()}
        steps, conflicts = defaultdict[Step, list[bytes]](list), []
        for path in sorted({*folder.files, *bases, *theirs}):
            step, conflict = decide(folder.files.get(path), bases.get(path), there := theirs.get(path))
            if there and there.lost and not there.deleted:
                mended = "; yours goes in as a new version" * (step == Step.UPLOAD)
                self._damaged[path] = f"the archive has lost version {there.version}{mended}"
            if not folder.hides(path):
                steps[step].append(path)
                conflicts += [path] * conflict
            elif step == Step.DOWNLOAD and path not in folder.unseen:
                self._failed[path] = "a link, or something that cannot be read, is in its way"
        self._damaged |= dict.fromkeys(steps[Step.ROTTEN], _ROT)
        self._failed |= dict.fromkeys(steps[Step.VANISHED], _VANISHED)
        return steps, conflicts

    async def _round(self) -> bool:
        """Say whether all is done that can be."""
        (steps, conflicts), folder = await self._plan(), self._folder
        self._guard(steps[Step.DELETE_THERE], steps[Step.UPLOAD])
        self._memory.note(
            {p: folder.base(p, self._theirs[p]) if p in folder.files else None for p in steps[Step.NOTHING]}
        )
        if await self._keep_both(steps):
            return False
        self._conflicts = {
            path: _CHANGE_STAYS for path in conflicts if path not in self._failed
        } | self._conflicts
        before = len(self._conflicts)
        await self._delete_here(steps[Step.DELETE_HERE])
        for part in _parts([(path, self._theirs[path]) for path in steps[Step.DOWNLOAD]]):
            await self._download(part)
        sent = await self._send(steps[Step.DELETE_THERE], steps[Step.UPLOAD])
        return sent and len(self._conflicts) == before

    def _guard(self, deleted: Sequence[bytes], uploads: Sequence[bytes]) -> None:
        files, bases = self._folder.files, self._memory.bases
        moved = {digest for path in uploads for digest in files[path].digests.values()}
        gone = sum(bases[path].digest not in moved for path in deleted)
        emptied = not files or (gone > 2 and files.keys().isdisjoint(bases))
        if gone and (emptied or (gone >= _MANY and 2 * gone > len(bases))) and not self._confirmed:
            raise Refused(
                f"{counted(gone, 'file')} of the {len(bases):,} at the last sync would be deleted in the archive. "
                "Is the directory's volume mounted? Nothing was changed.\n"
                "If you deleted them, add --confirm-deletes. To fetch them again, add --afresh."
            )

    async def _keep_both(self, steps: Mapping[Step, Sequence[bytes]]) -> bool:
        """Ours gets another name: where both changed a file, or where one side has a file and the other a directory."""
        live = {path for path, there in self._theirs.items() if not there.deleted} - {
            *steps[Step.DELETE_THERE]
        }
        folders = {parent for path in live for parent in parents(path)}
        roots = {path: path for path in steps[Step.KEEP_BOTH]}
        for path in steps[Step.UPLOAD]:
            if (
                root := path
                if path in folders
                else next((each for each in parents(path) if each in live), None)
            ):
                roots[path] = root
        names = {root: conflict_name(root) for root in roots.values()}
        failed = await self._folder.step_aside({p: names[root] + p[len(root) :] for p, root in roots.items()})
        self._fail(failed)
        self._kept_apart({root: names[root] for path, root in roots.items() if path not in failed})
        return len(failed) < len(roots)

    def _kept_apart(self, names: Mapping[bytes, bytes]) -> None:
        self._conflicts |= {
            path: f"both are kept; yours is now {printable(name)}" for path, name in names.items()
        }

    def _fail(self, errors: Mapping[bytes, StoreError]) -> None:
        self._failed |= {path: str(error) for path, error in errors.items()}

    async def _remove(self, paths: Sequence[bytes]) -> list[bytes]:
        """Give those whose names are now free."""
        failed, edited = await self._folder.remove(paths, self._memory)
        self._fail(failed)
        self._kept_apart(edited)
        return [path for path in paths if path not in failed]

    async def _delete_here(self, paths: Sequence[bytes]) -> None:
        for start in range(0, len(paths), 500):
            self.result.deleted_here += len(await self._remove(paths[start : start + 500]))

    async def _download(self, part: Sequence[tuple[bytes, There]]) -> None:
        answers = dict(zip((path for path, _ in part), await self._folder.stage(part), strict=True))
        self._fail({path: error for path, error in answers.items() if isinstance(error, StoreError)})
        await self._remove(
            [path for path in answers if path in self._folder.files and path not in self._failed]
        )
        staged = {
            path: key for path, key in answers.items() if isinstance(key, bytes) and path not in self._failed
        }
        self._fail(await self._folder.place(staged))
        done = {path: Base(*there[2:6]) for path, there in part if path not in self._failed}
        self._memory.note(done)
        self.result.downloaded += len(done)

    def _change(self, path: bytes) -> Change:
        there, here = self._theirs.get(path), self._folder.files.get(path)
        base = there.version if there and not there.deleted else 0
        if here is None:
            return Change(path, None, base)
        return Change(path, Source(self._folder.tree, path, *here), base, here.info.mtime_ns, here.info.mode)

    def _barred(self, path: bytes) -> str | None:
        """Why a file is left out, so that it does not hold up the others."""
        info, largest = self._folder.files[path].info, self._end.largest
        if self._refused.get(path, info) != info:
            return "it keeps changing; sync again when it is at rest"
        if largest is not None and info.size > largest:
            return f"the server takes no file over {format_size(largest)}"
        return next(
            (why[0] for each in (path, *parents(path)) if len(why := self._clashes.get(each, [])) > 1), None
        )

    async def _send(self, deleted: Sequence[bytes], uploads: Sequence[bytes]) -> bool:
        for path in uploads:
            if why := self._barred(path):
                self._failed[path] = why
        changes = [self._change(path) for path in (*deleted, *uploads) if path not in self._failed]
        for start in range(0, len(changes), MOST):
            batch = changes[start : start + MOST]
            try:
                made = await self._end.apply(batch, self._message)
            except (Stale, Clash, Busy) as error:
                self._refused |= {change.path: change.source.info for change in batch if change.source}
                self._failed[b"."] = str(error)
                if isinstance(error, Clash) and error.path:
                    self._clashes[error.path].append(str(error).rstrip("."))
                await anyio.sleep(0.2 * isinstance(error, Busy))
                return False
            self._memory.note(
                {c.path: self._folder.base(c.path, made[c.path]) if c.source else None for c in batch}
            )
            self.result.uploaded += sum(bool(change.source) for change in batch)
            self.result.deleted_there += sum(not change.source for change in batch)
        return True


async def sync(
    directory: str,
    end: End,
    message: str | None = None,
    *,
    confirm_deletes: bool = False,
    afresh: bool = False,
) -> Synced:
    """With `afresh`, forget the last sync: nothing is deleted on either side. Safe to repeat after a stop."""
    directory = os.path.abspath(directory)
    with remembering(directory, end.archive, end.collection) as memory:
        if afresh:
            memory.note(dict.fromkeys(memory.bases))
        if not os.path.isdir(directory):
            if memory.bases or os.path.lexists(directory) or not Path(directory).parent.is_dir():
                raise Refused(
                    f"{printable(directory)} is not a directory. Is its volume mounted? Nothing was changed."
                )
            os.mkdir(directory)
        folder = Folder(Surroundings().open_tree(directory), end)
        try:
            return await _Sync(folder, end, memory, message or "sync", confirm_deletes).run()
        except StoreError as error:
            raise ArchopsError(f"cannot read {printable(directory)}: {error}. Nothing is lost.") from None
        finally:
            with anyio.CancelScope(shield=True):
                await folder.close()
