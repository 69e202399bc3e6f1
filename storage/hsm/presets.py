"""LTFS, Lustre and Spectrum Protect, in the terms of `Tapes`."""

import errno
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import anyio

from archops.storage import programs
from archops.storage.contract import Location
from archops.storage.errors import StoreError, Unreachable, Unreadable
from archops.storage.hsm.tapes import Paths, Places, Tapes, Waits
from archops.storage.names import printable

T = TypeVar("T")

_CACHED = Location(online=True)


async def _thread(work: Callable[[], T], timeout: float) -> T:
    with anyio.move_on_after(timeout):
        try:
            return await anyio.to_thread.run_sync(work, abandon_on_cancel=True)
        except OSError as error:
            raise StoreError(str(error.strerror)) from None
    raise Unreachable(f"no answer within {timeout:g} s")


def _ltfs_place(path: bytes) -> Location | StoreError:
    def attribute(name: str) -> bytes:
        return os.getxattr(path, f"user.ltfs.{name}", follow_symlinks=False).strip(b"\0 \n")

    try:
        volume = printable(attribute("volumeUUID"))
        if os.lstat(path).st_size == 0:  # it has no blocks, and lives in the index
            return Location(False, volume, 0)
        partition, block = attribute("partition"), attribute("startblock")
    except OSError as error:
        return _CACHED if error.errno in (errno.ENODATA, errno.ENOTSUP) else StoreError(str(error.strerror))
    if not re.fullmatch(rb"[a-z] \d{1,16}", partition + b" " + block):
        return programs.garbled("LTFS", partition + b" " + block)
    return Location(False, volume, ((partition[0] - ord("a")) << 56) + int(block))


def ltfs(root: bytes, waits: Waits) -> Tapes:
    async def locate(paths: Paths) -> Places:
        return await _thread(lambda: list(map(_ltfs_place, paths)), waits.for_all(paths))

    def write_index() -> None:
        """The attribute exists only on a volume's top directory, which is the root or lies above it."""
        for folder in (Path(os.fsdecode(root)), *Path(os.fsdecode(root)).parents):
            try:
                return os.setxattr(folder, "user.ltfs.sync", b"1")
            except OSError as error:
                if error.errno not in (errno.EACCES, errno.EPERM, errno.ENODATA) or folder.is_mount():
                    raise OSError(error.errno, f"LTFS did not write its index: {error.strerror}") from None
        return None

    return Tapes(locate, commit=lambda: _thread(write_index, waits.recall))


_DIRTY, _RELEASED, _ARCHIVED, _LOST = 0x2, 0x4, 0x8, 0x40
_STATE = re.compile(rb"(?:\(0x([0-9a-f]{8})\))[^\n]*\n")


def _lustre_place(flags: int) -> Location | StoreError:
    if flags & _RELEASED:
        return Unreadable("Lustre has lost its archived bytes") if flags & _LOST else Location(False, "")
    return Location(True, "") if flags & (_ARCHIVED | _DIRTY | _LOST) == _ARCHIVED else _CACHED


def lustre(root: bytes, waits: Waits) -> Tapes:
    """Lustre knows no volumes: the order of a recall is left to its copy tool."""

    async def lfs(verb: str, paths: Paths) -> bytes:
        outcomes = [
            (await programs.run(["lfs", verb, *some], waits.for_all(some))).checked()
            for some in programs.handfuls(paths)
        ]
        return b"".join(outcome.out for outcome in outcomes)

    async def locate(paths: Paths) -> Places:
        output, at, places = await lfs("hsm_state", paths), 0, []
        for path in paths:  # by position and not by line, because a name may hold anything
            found = output.startswith(path + b": ", at) and _STATE.match(output, at + len(path) + 2)
            if not found:
                raise programs.garbled("lfs", output[at:])
            places.append(_lustre_place(int(found[1], 16)))
            at = found.end()
        return places

    async def settle(verb: str, paths: Paths, online: bool) -> None:
        """Both requests return before they are carried out."""
        await lfs(verb, paths)
        limit, pause = waits.recall if online else waits.for_all(paths), 0.05
        with anyio.move_on_after(limit):
            while True:
                places = zip(paths, await locate(paths), strict=True)
                paths = [path for path, at in places if isinstance(at, Location) and at.online != online]
                if not paths:
                    return
                await anyio.sleep(pause := min(pause * 2, 30))
        raise StoreError(f"lfs {verb} was not carried out within {limit:g} s")

    return Tapes(
        locate, lambda paths: settle("hsm_restore", paths, True), lambda paths: settle("hsm_release", paths, False)
    )  # fmt: skip


def _listable(path: bytes) -> bool:
    """A file list has a quoted name a line, no way to escape, and wildcards."""
    return not re.search(rb'[\x00-\x1f\x7f"*?]| $', path)


def _states(output: bytes) -> dict[bytes, bytes]:
    """From dsmls, which names a file by its path, or by its last part below a line with its directory."""
    folder, states = b"", {}
    for line in output.splitlines():
        if found := re.fullmatch(rb"\s*(?:[\d,-]+\s+){3}([mpr])(?: \([a-z]\))?\s+(.+)", line):
            states[os.path.join(folder, found[2])] = found[1]
        elif found := re.fullmatch(rb"\s*(/.*):", line):
            folder = found[1]
    return states


def _tape_lists(collection: bytes) -> dict[bytes, Location]:
    places = {}
    for row in Path(os.fsdecode(collection)).read_bytes().splitlines():
        if len(fields := row.split(maxsplit=2)) == 3 and not row.startswith(b"#"):
            listed = os.path.join(os.path.dirname(collection), fields[2].strip())
            _, on_tape, volume = os.path.basename(listed).partition(b".tape.")
            rows = [each.split(maxsplit=3) for each in Path(os.fsdecode(listed)).read_bytes().splitlines()]
            for position, each in enumerate(rows):
                if len(each) == 4 and not listed.endswith(b".disk"):
                    name = volume if on_tape else os.path.basename(listed)
                    places[each[3].strip(b'"')] = Location(False, printable(name), position)
    return places


def spectrum_protect(root: bytes, waits: Waits) -> Tapes:
    async def dsm(words: list[str], paths: Paths, timeout: float) -> programs.Outcome:
        """dsmrecall orders a list by tape only when it is given the file system."""
        folders = (real := Path(os.path.realpath(os.fsdecode(root))), *real.parents)
        system = await _thread(lambda: str(next(filter(Path.is_mount, folders))), waits.answer)
        with programs.scratch() as folder:
            Path(folder, "files").write_bytes(b"".join(b'"%s"\n' % path for path in paths))
            more = [system] if words[0] == "dsmrecall" else []
            return (await programs.run([*words, f"-filelist={folder}/files", *more], timeout)).checked()

    async def locate(paths: Paths) -> Places:
        states = _states((await dsm(["dsmls"], paths, waits.for_all(paths))).out)
        places: dict[bytes, Location] = {}
        if migrated := [path for path in paths if states.get(path) == b"m"]:
            preview = await dsm(["dsmrecall", "-preview"], migrated, waits.for_all(paths))
            if named := re.search(rb"/[^\s'\"]*collection[^\s'\"]*(?<!\.)", preview.out + preview.err):
                places = await _thread(lambda: _tape_lists(named[0]), waits.answer)
        known = {b"m": Location(False, ""), b"p": Location(True, ""), b"r": _CACHED}
        unlisted = StoreError("the output of dsmls is garbled: it does not give this file's state")
        return [places.get(path) or known.get(states.get(path, b""), unlisted) for path in paths]

    async def recall(paths: Paths) -> None:
        await dsm(["dsmrecall"], paths, waits.recall)

    async def release(paths: Paths) -> None:
        await dsm(["dsmmigrate"], paths, waits.recall)

    return Tapes(locate, recall, release, _listable)


PRESETS = {"ltfs": ltfs, "lustre": lustre, "spectrum-protect": spectrum_protect, "tsm": spectrum_protect}
