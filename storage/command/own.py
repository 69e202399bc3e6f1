"""An operator's own program for each operation. docs/site-commands.md has what they read and print."""

import hashlib
import re
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import Any

from archops.storage import programs
from archops.storage.command.site import Errors, File, Found, SiteStore
from archops.storage.contract import Ability, Content, Entry, Info, Key, Kind, Meter, Reading, Spec, Stream
from archops.storage.errors import StoreError, Unreachable, Unreadable
from archops.storage.options import Options, scrubbed
from archops.storage.programs import Failed, Running, ended, garbled
from archops.storage.remote import withheld

NEEDED = ("exists", "get", "save", "delete")
OPTIONS = (*NEEDED, "checksum", "rename", "list")
_PAGE = 2000


def _error(fields: dict[str, Any], kind: type[StoreError] = StoreError) -> StoreError | None:
    return kind(scrubbed(str(fields["error"])) or "it failed") if "error" in fields else None


def _garbled(program: str, fields: dict[str, Any]) -> StoreError:
    return garbled(program, str(fields).encode(errors="replace"))


def _info(program: str, fields: dict[str, Any]) -> Info:
    size, mtime = fields.get("size"), fields.get("mtime")
    dated = mtime is None or (type(mtime) in (int, float) and abs(mtime) < 9e9)
    if not (type(size) is int and 0 <= size < 2**63 and dated):
        raise _garbled(program, fields)
    return Info(size, None if mtime is None else int(mtime * 10**6) * 1000)


class OwnStore(SiteStore):
    renames_by_copy = True

    def __init__(self, spec: Spec, options: Options) -> None:
        super().__init__(spec, spec.location)
        self._commands = {name: words for name in OPTIONS if (words := options.command(name))}
        if lacking := [name for name in NEEDED if name not in self._commands]:
            raise StoreError(
                f"a command store needs a preset, or a command for each of: {', '.join(lacking)}"
            )
        self.abilities = frozenset(Ability(name) for name in ("rename", "list") if name in self._commands)

        self.egress -= self._commands.keys() & {"checksum"}

    def holds(self, key: Key) -> bool:
        return all(len(part) <= 255 for part in key.split(b"/"))

    async def _ask(
        self, operation: str, given: bytes | Stream, count: int, *more: str, seconds: float = 0
    ) -> list[tuple[str, dict[str, Any]]]:
        """A program that exits with an error is believed in nothing that it printed."""
        limit = programs.patience(self.spec.timeout, count) + seconds
        outcome = await programs.run([*self._commands[operation], *more], limit, given)
        if outcome.code:
            raise Unreachable(str(outcome.failure))
        return [(outcome.program, fields) for fields in outcome.answers(count)]

    async def _order(self, operation: str, given: bytes | Stream, count: int) -> Errors:
        answers = await self._ask(operation, given, count)
        for program, fields in answers:
            if "error" not in fields and fields.get("ok") is not True:
                raise _garbled(program, fields)
        return [_error(fields) for _, fields in answers]

    async def _stat(self, keys: Sequence[Key]) -> Sequence[Found]:
        def found(program: str, fields: dict[str, Any]) -> Found:
            if fields.get("absent") is True and len(fields) == 1:
                return None
            folder = Info(0, kind=Kind.DIRECTORY) if fields.get("directory") is True else None
            return _error(fields) or folder or _info(program, fields)

        return [found(*each) for each in await self._ask("exists", ended(map(self._path, keys)), len(keys))]

    async def _next_file(self, program: Running) -> Stream:
        fields = programs.json_line(program.name, await program.record() or b"")
        if error := _error(fields, Unreadable):
            raise error
        async with aclosing(program.chunks(_info(program.name, fields).size)) as chunks:
            async for chunk in chunks:
                yield chunk

    async def _fetch(self, files: Sequence[File]) -> Sequence[bytes | StoreError]:
        results: list[bytes | StoreError] = []
        paths = ended(self._path(key) for key, _ in files)
        async with programs.started(self._commands["get"], self.spec.timeout, paths) as program:
            for _, info in files:
                try:
                    data = b""
                    async with aclosing(self._next_file(program)) as chunks:
                        async for chunk in chunks:
                            if len(data := data + chunk) > info.size:
                                raise garbled(program.name, b"a file is longer than it was")
                    results.append(data)
                except Unreadable as error:
                    results.append(error)
                except Failed as error:
                    raise Unreachable(str(error)) from None
            await program.finish()
        return results

    async def _read(self, key: Key) -> Stream:
        async with (
            programs.started(self._commands["get"], self.spec.timeout, ended([self._path(key)])) as program,
            aclosing(self._next_file(program)) as chunks,
        ):
            async for chunk in chunks:
                yield chunk
            await program.finish()

    async def _hash(
        self, algorithm: str, meter: Meter | None, files: list[File]
    ) -> list[Reading | StoreError]:
        if "checksum" not in self._commands:
            return await super()._hash(algorithm, meter, files)
        size, digits = sum(info.size for _, info in files), 2 * hashlib.new(algorithm).digest_size
        paths = ended(self._path(key) for key, _ in files)
        answers = await self._ask("checksum", paths, len(files), algorithm, seconds=size / 5e6)
        for program, fields in answers:
            if "error" not in fields and not re.fullmatch(
                f"[0-9a-fA-F]{{{digits}}}", str(fields.get("digest"))
            ):
                raise _garbled(program, fields)
        if meter:
            await meter(size)
        return [
            _error(fields, Unreadable) or Reading(bytes.fromhex(str(fields["digest"])), info)
            for (_, info), (_, fields) in zip(files, answers, strict=True)
        ]

    async def _put(self, items: Sequence[tuple[Key, Content]]) -> Errors:
        async def given() -> Stream:
            for key, content in items:
                yield ended([self._path(key), b"%d" % content.info.size])
                async with aclosing(withheld(content)) as chunks:
                    async for chunk in chunks:
                        yield chunk

        return await self._order("save", given(), len(items))

    async def _write(self, key: Key, content: Content) -> Errors:
        return await self._put([(key, content)])

    async def _remove(self, keys: Sequence[Key]) -> Errors:
        return await self._order("delete", ended(map(self._path, keys)), len(keys))

    async def _move(self, moves: Sequence[tuple[Key, Key]]) -> Errors:
        if "rename" not in self._commands:
            return [StoreError(f'store "{self.spec.name}" has no rename command')] * len(moves)
        return await self._order(
            "rename", ended(self._path(key) for move in moves for key in move), len(moves)
        )

    async def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        folder, page = self._path(prefix).rstrip(b"/"), []
        async with programs.started(self._commands["list"], self.spec.timeout, ended([folder])) as program:
            while (record := await program.record(b"\0")) is not None:
                size, _, path = record.partition(b" ")
                if not (size.isdigit() and len(size) < 19 and path.startswith(folder + b"/")):
                    raise garbled(program.name, record)
                page.append(self._entry(path[len(self.root) + 1 :], Info(int(size))))
                if len(page) == _PAGE:
                    yield page
                    page = []
        yield page
