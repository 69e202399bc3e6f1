"""Any remote of rclone's. A batch is one run with a list of names, which rclone takes as they are."""

import json
import os
import re
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from datetime import datetime

from archops.storage import programs
from archops.storage.command.site import CLASH, Errors, File, Found, SiteStore, collected, laid_out
from archops.storage.contract import Ability, Content, Entry, Info, Key, Kind, Spec, Stream
from archops.storage.errors import BadName, StoreError
from archops.storage.local.syscalls import LARGE
from archops.storage.options import scrubbed
from archops.storage.programs import Failed, Outcome, Word
from archops.storage.remote import above, is_text, withheld

_NO_DIRECTORY = 3
"""rclone's exit code for it."""
_REWRITTEN = re.compile("[\u2400-\u2421\u201b\uff0f]|(^|/)\uff0e+(/|$)")
"""rclone's own spellings of control characters, quoting, slashes and dots."""
_UNSEEN = re.compile(rb"ERROR : (.+): --files-from failed to read file: (.+)")
_PAGE = 2000


def _unseen(why: bytes) -> Found:
    if why.startswith(b"is a directory"):
        return Info(0, kind=Kind.DIRECTORY)
    return None if why.endswith(b": not a directory") else StoreError(scrubbed(why.decode(errors="replace")))


def _row(line: bytes) -> tuple[Key, Info] | None:
    """lsjson prints an array with an item a line."""
    if (item := line.strip().rstrip(b",")) in (b"[", b"]", b""):
        return None
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        fields = json.loads(item)
        key = fields["Path"].encode(errors="replace")
        if fields["IsDir"]:
            return key, Info(0, kind=Kind.DIRECTORY)
        if type(fields["Size"]) is int and fields["Size"] >= 0:
            when = fields["ModTime"] and datetime.fromisoformat(fields["ModTime"])
            return key, Info(fields["Size"], int(when.timestamp()) * 10**9 if when else None)
    raise programs.garbled("rclone", line)


class RcloneStore(SiteStore):
    abilities = frozenset({Ability.LIST, Ability.RENAME})
    renames_by_copy = True
    atomic_up_to = LARGE  # `rclone copy` gives a file its name only once it is whole

    def __init__(self, spec: Spec, program: list[str]) -> None:
        if not re.fullmatch(r"/.+|\w[\w.+@ -]*:(?!//).*", spec.location):
            raise StoreError(
                "the location must look like remote:path, with a remote from rclone's configuration"
            )
        super().__init__(spec, spec.location)
        self._program = [*program, "--retries=1", "--ask-password=false", "--no-unicode-normalization"]
        self._top = spec.location + "/" * (not spec.location.endswith((":", "/")))

    def _path(self, key: Key) -> bytes:
        return os.fsencode(self._top) + key

    def holds(self, key: Key) -> bool:
        short = all(len(part) <= 255 and part == part.strip() for part in key.split(b"/"))
        return short and is_text(key) and not _REWRITTEN.search(key.decode())

    async def _listed(self, keys: Sequence[Key], *words: Word) -> Outcome:
        assert keys, "with no list, rclone would take every file"
        listing = b"".join(key + b"\n" for key in keys)
        words = (*self._program, *words, "--files-from-raw=-", "--no-traverse")
        return await programs.run(words, self._patience(keys), listing)

    async def _is_folder(self, key: Key) -> bool:
        """A bucket has an empty directory under every name, so only one with something in it counts."""
        words: Sequence[Word] = (*self._program, "lsf", self._path(key) + b"/")
        with suppress(Failed):
            async with programs.started(words, self.spec.timeout) as program:
                return await program.record() is not None
        return False

    async def _stat(self, keys: Sequence[Key]) -> Sequence[Found]:
        outcome = await self._listed(keys, "lsjson", "-R", "--files-only", "--no-mimetype", self._top)
        if outcome.code == _NO_DIRECTORY:
            return [None] * len(keys)
        complaints = _UNSEEN.findall(outcome.err)
        if outcome.err.count(b"ERROR") > len(complaints) or (outcome.code and not complaints):
            raise outcome.failure  # a file that it could not look for is in no listing either
        if outcome.out.split()[-1:] != [b"]"] or {key for key, _ in complaints} - set(keys):
            raise programs.garbled("rclone", outcome.out[-80:] + outcome.err)
        found: dict[Key, Found] = dict(filter(None, map(_row, outcome.out.split(b"\n"))))
        found |= {key: _unseen(why) for key, why in complaints}
        for key in keys:
            if b"/" not in key and key not in found and await self._is_folder(key):  # a collection
                found[key] = Info(0, kind=Kind.DIRECTORY)
        return [None if self._through_a_link(key) else found.get(key) for key in keys]

    def _through_a_link(self, key: Key) -> bool:
        """Known only for a path on this host."""
        parents = above(os.fsdecode(key)) if self._top.startswith("/") else ()
        return any(os.path.islink(self._top + parent) for parent in parents if parent)

    async def _fetch(self, files: Sequence[File]) -> Sequence[bytes | StoreError]:
        with programs.scratch() as folder:
            keys = [key for key, _ in files]
            # The bytes are wanted as they are, even if they differ from the remote's own checksum.
            outcome = await self._listed(keys, "copy", "--ignore-checksum", self._top, folder)
            failure = outcome.failure if outcome.code else None
            return [collected(os.path.join(os.fsencode(folder), key), failure) for key in keys]

    def _read(self, key: Key) -> Stream:
        return self._output([*self._program, "cat", self._path(key)])

    async def _put(self, items: Sequence[tuple[Key, Content]]) -> Errors:
        with programs.scratch() as folder:
            errors: dict[Key, StoreError] = {}
            for key, content in items:
                try:
                    os.makedirs(
                        os.path.dirname(path := os.path.join(os.fsencode(folder), key)), exist_ok=True
                    )
                    await laid_out(path, content)
                except (FileExistsError, NotADirectoryError, IsADirectoryError):
                    errors[key] = BadName(CLASH)
            keys = [key for key, _ in items if key not in errors]
            outcome = await self._listed(keys, "copy", "--ignore-existing", folder, self._top)
        outcome.checked()
        return [errors.get(key) for key, _ in items]

    async def _write(self, key: Key, content: Content) -> Errors:
        words: Sequence[Word] = (*self._program, "rcat", f"--size={content.info.size}", self._path(key))
        outcome = await programs.run(words, self.spec.timeout, withheld(content))
        return [outcome.failure if outcome.code else None]

    async def _remove(self, keys: Sequence[Key]) -> Errors:
        (await self._listed(keys, "delete", f"--max-delete={len(keys)}", self._top)).checked()
        return None

    async def _move(self, moves: Sequence[tuple[Key, Key]]) -> Errors:
        """On most remotes a move is a copy, which takes its time."""
        errors: list[StoreError | None] = []
        for (old, new), found in zip(moves, await self._stat([old for old, _ in moves]), strict=True):
            words: Sequence[Word] = (
                *self._program,
                "moveto",
                "--ignore-existing",
                self._path(old),
                self._path(new),
            )
            seconds = found.size / 5e6 if isinstance(found, Info) else 0
            outcome = await programs.run(words, self.spec.timeout + seconds)
            errors.append(outcome.failure if outcome.code else None)
        return errors

    async def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        words: Sequence[Word] = (
            *self._program,
            "lsjson",
            "-R",
            "--files-only",
            "--no-mimetype",
            "--no-modtime",
            self._path(prefix),
        )
        page, start = [], prefix + b"/" if prefix else b""
        async with programs.started(words, self.spec.timeout) as program:
            try:
                while (line := await program.record()) is not None:
                    if row := _row(line):
                        page.append(self._entry(start + row[0], row[1]))
                    if len(page) == _PAGE:
                        yield page
                        page = []
            except Failed:
                if (await program.outcome()).code != _NO_DIRECTORY:
                    raise
        yield page
