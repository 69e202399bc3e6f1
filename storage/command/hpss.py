"""HPSS through hsi. Each run logs in, so a batch is one run with a file of commands."""

import calendar
import os
import re
import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from pathlib import Path

from archops.storage import programs
from archops.storage.command.site import Errors, File, Found, SiteStore, collected, laid_out
from archops.storage.contract import Ability, Content, Entry, Info, Key, Kind, Location, Spec, Stream
from archops.storage.errors import StoreError
from archops.storage.hsm.tapes import Paths, Places, Tapes, Waits
from archops.storage.programs import Failed, Outcome, Word
from archops.storage.remote import withheld

_PLAIN = re.compile(rb"(/[A-Za-z0-9._+,@=-]{1,255})+")
"""hsi has wildcards, separators, comments and pipes, and no quoting that covers them all."""
_ABSENT = re.compile(rb"^\*\*\* [^\n]*HPSS_ENOENT\]\s+(/\S+)", re.MULTILINE)
_PAGE = 2000

Row = list[bytes]


def _row(line: bytes) -> Row | None:
    fields = [field.strip() for field in line.split(b"\t")]
    if fields[0] == b"FILE" and (len(fields) < 6 or not re.fullmatch(rb"\d{1,18}", fields[2])):
        raise programs.garbled("hsi", line)
    return fields if fields[0] in (b"FILE", b"DIRECTORY") and len(fields) > 1 else None


def _info(row: Row) -> Info:
    if row[0] == b"DIRECTORY":
        return Info(0, kind=Kind.DIRECTORY)
    with suppress(ValueError):  # in the client's time zone; it is only compared with itself
        written = time.strptime(b" ".join(row[11:13]).decode(), "%m/%d/%Y %H:%M:%S")
        return Info(int(row[2]), calendar.timegm(written) * 10**9)
    return Info(int(row[2]))


def _failure(outcome: Outcome) -> Failed | None:
    """hsi marks an error with three stars, and does not always exit with one."""
    if said := re.search(rb"^\*\*\* .*", outcome.out + outcome.err, re.MULTILINE):
        return outcome._replace(err=said[0]).failure
    return outcome.failure if outcome.code else None


def _must_succeed(outcome: Outcome) -> None:
    if failure := _failure(outcome):
        raise failure


class HpssStore(SiteStore):
    abilities = frozenset({Ability.LIST, Ability.RENAME})

    def __init__(self, spec: Spec, root: str, program: list[str]) -> None:
        super().__init__(spec, root)
        if not _PLAIN.fullmatch(self.root):
            raise StoreError(
                "the location must be an absolute path in HPSS, of letters, digits and . _ + , @ = -"
            )
        self._program = [*program, "-q"]
        self._staged: set[bytes] = set()

    def holds(self, key: Key) -> bool:
        return bool(_PLAIN.fullmatch(path := self._path(key))) and len(path) < 1024

    async def _hsi(self, commands: Sequence[bytes], timeout: float | None = None, cwd: str = "") -> Outcome:
        with programs.scratch() as own:
            Path(folder := cwd or own, "commands").write_bytes(b"".join(each + b"\n" for each in commands))
            return await programs.run(
                [*self._program, "in commands"], timeout or self._patience(commands), cwd=folder
            )

    async def _rows(self, paths: Paths) -> list[Row | StoreError | None]:
        outcome = await self._hsi([b"ls -P -d " + path for path in paths])
        output = outcome.out + b"\n" + outcome.err
        found: dict[bytes, Row | None] = dict.fromkeys(_ABSENT.findall(output))
        found |= {row[1]: row for row in map(_row, output.splitlines()) if row}
        silence = _failure(outcome._replace(out=b"", err=_ABSENT.sub(b"", output).strip()))
        return [found.get(path, silence or programs.garbled("hsi", output)) for path in paths]

    async def _stat(self, keys: Sequence[Key]) -> Sequence[Found]:
        return [
            _info(row) if isinstance(row, list) else row
            for row in await self._rows(list(map(self._path, keys)))
        ]

    async def _fetch(self, files: Sequence[File]) -> Sequence[bytes | StoreError]:
        with programs.scratch() as folder:
            commands = [b"get %d : %s" % (n, self._path(key)) for n, (key, _) in enumerate(files)]
            failure = _failure(await self._hsi(commands, cwd=folder))
            return [collected(f"{folder}/{n}", failure) for n in range(len(files))]

    def _read(self, key: Key) -> Stream:
        return self._output([*self._program, b"get - : " + self._path(key)])

    def _folders(self, keys: Sequence[Key]) -> list[bytes]:
        return [b"mkdir -p " + path for path in sorted({os.path.dirname(self._path(key)) for key in keys})]

    async def _put(self, items: Sequence[tuple[Key, Content]]) -> Errors:
        with programs.scratch() as folder:
            commands = self._folders([key for key, _ in items])
            for n, (key, content) in enumerate(items):
                await laid_out(f"{folder}/{n}", content)
                commands.append(b"put %d : %s" % (n, self._path(key)))
            _must_succeed(await self._hsi(commands, cwd=folder))
        return None

    async def _write(self, key: Key, content: Content) -> Errors:
        command = b"; ".join([*self._folders([key]), b"put - : " + self._path(key)])
        return [_failure(await programs.run([*self._program, command], self.spec.timeout, withheld(content)))]

    async def _remove(self, keys: Sequence[Key]) -> Errors:
        self._staged -= set(paths := list(map(self._path, keys)))
        _must_succeed(await self._hsi([b"rm " + path for path in paths]))
        return None

    async def _move(self, moves: Sequence[tuple[Key, Key]]) -> Errors:
        commands = self._folders([new for _, new in moves])
        for old, new in (map(self._path, move) for move in moves):
            commands.append(b"mv %s %s" % (old, new))
            self._staged -= {old, new}
        _must_succeed(await self._hsi(commands))
        return None

    async def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        if prefix and await self.exists(prefix) is None:
            return
        page = []
        words: Sequence[Word] = (
            *self._program,
            "-P",
            b"ls -P -R " + self._path(prefix).rstrip(b"/"),
        )  # -P: all to stdout
        async with programs.started(words, self.spec.timeout) as program:
            while (line := await program.record()) is not None:
                if line.startswith(b"***"):
                    raise programs.garbled("hsi", line)
                if (row := _row(line)) and row[0] == b"FILE":
                    page.append(self._entry(row[1].removeprefix(self.root + b"/"), _info(row)))
                if len(page) == _PAGE:
                    yield page
                    page = []
        yield page

    def tapes(self, waits: Waits) -> Tapes:
        """A listing does not tell what the disk cache holds. So a file on a volume counts as offline until this
        process has purged and staged it, and what is then read came from the tape."""

        def place(row: Row | StoreError | None) -> Location | StoreError:
            if not isinstance(row, list):
                return row or StoreError("it has just vanished")
            if row[2] == b"0":  # it has no bytes that could go to a volume
                return Location(row[1] in self._staged, "")
            volume, at = row[5].partition(b",")[0], re.fullmatch(rb"(\d{1,9})\+(\d+)", row[4])
            if not (at and volume.isalnum() and volume.strip(b"0")):
                return Location(online=True)
            position = (int(at[1]) << 32) + min(int(at[2]) >> 14, 2**32 - 1)
            return Location(row[1] in self._staged, volume.decode(), position)

        async def locate(paths: Paths) -> Places:
            return list(map(place, await self._rows(paths)))

        async def recall(paths: Paths) -> None:
            commands = [b"%s %s" % (verb, path) for verb in (b"purge", b"stage") for path in paths]
            _must_succeed(await self._hsi(commands, waits.recall))
            self._staged.update(paths)

        async def release(paths: Paths) -> None:
            self._staged.difference_update(paths)
            _must_succeed(await self._hsi([b"purge " + path for path in paths]))

        return Tapes(locate, recall, release, lambda path: bool(_PLAIN.fullmatch(path)))
