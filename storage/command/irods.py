"""An iRODS collection through the icommands, which take many files of one collection in a run."""

import calendar
import os
import re
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import suppress

from archops.storage import programs
from archops.storage.command.site import Errors, File, Found, SiteStore, collected, laid_out
from archops.storage.contract import Ability, Content, Entry, Info, Key, Kind, Spec, Stream
from archops.storage.errors import StoreError, Unreadable
from archops.storage.programs import Failed, Outcome, Word
from archops.storage.remote import is_text, withheld

_REPLICA = re.compile(rb"  \S+ +\d+ \S+ +(\d{1,18}) (\d{4}-\d\d-\d\d\.\d\d:\d\d) (.) (.+)")
"""A line of `ils -l`: owner, number, resource, size, time, `&` if the replica is good, name."""
_ABSENT = re.compile(rb"srcPath (/.*) does not exist")
_PAGE = 2000


def _info(replica: re.Match[bytes]) -> Info:
    try:
        written = time.strptime(replica[2].decode(), "%Y-%m-%d.%H:%M")
    except ValueError:
        raise programs.garbled("ils", replica[0]) from None
    return Info(int(replica[1]), calendar.timegm(written) * 10**9)


class IrodsStore(SiteStore):
    abilities = frozenset({Ability.LIST, Ability.RENAME})

    def __init__(self, spec: Spec, root: str) -> None:
        super().__init__(spec, root)
        if not self.root.startswith(b"/") or not self.holds(self.root[1:]):
            raise StoreError("the location must be a collection's absolute path, like /zone/home/archive")

    def holds(self, key: Key) -> bool:
        """The catalogue's query language has no way to escape a quote, and ils none for a line end."""
        plain = all(len(part) <= 255 and part == part.strip() for part in key.split(b"/"))
        return plain and is_text(key) and b"'" not in key and len(self._path(key)) < 1024

    async def _run(self, *words: Word) -> Outcome:
        return await programs.run(words, self._patience(words))

    def _by_folder(self, keys: Sequence[Key]) -> Iterator[tuple[bytes, Sequence[bytes]]]:
        folders = defaultdict(list)
        for path in map(self._path, keys):
            folders[os.path.dirname(path)].append(path)
        return ((folder, some) for folder, paths in folders.items() for some in programs.handfuls(paths))

    async def _look(self, folder: bytes, paths: Sequence[bytes]) -> dict[bytes, Found]:
        outcome = await self._run("ils", "-l", *paths)
        lines = outcome.out.splitlines()
        found: dict[bytes, Found] = dict.fromkeys(_ABSENT.findall(outcome.err))
        if folders := [path for path in paths if path + b":" in lines]:  # their contents are among the lines
            rest = [path for path in paths if path not in folders]
            found |= await self._look(folder, rest) if rest else {}
            return found | dict.fromkeys(folders, Info(0, kind=Kind.DIRECTORY))
        for replica in filter(None, map(_REPLICA.fullmatch, lines)):
            if not isinstance(found.get(path := folder + b"/" + replica[4]), Info):
                found[path] = _info(replica) if replica[3] == b"&" else Unreadable("it has no good replica")
        silence = outcome.failure if outcome.code else programs.garbled("ils", outcome.out)
        return {path: found.get(path, silence) for path in paths}

    async def _stat(self, keys: Sequence[Key]) -> Sequence[Found]:
        found: dict[bytes, Found] = {}
        for folder, paths in self._by_folder(keys):
            found |= await self._look(folder, paths)
        return [found[self._path(key)] for key in keys]

    async def _fetch(self, files: Sequence[File]) -> Sequence[bytes | StoreError]:
        found: dict[bytes, bytes | StoreError] = {}
        for _, paths in self._by_folder([key for key, _ in files]):
            with programs.scratch() as local:
                outcome = await self._run("iget", *paths, local)
                failure = outcome.failure if outcome.code else None
                found |= {
                    path: collected(os.fsencode(local) + path[path.rindex(b"/") :], failure) for path in paths
                }
        return [found[self._path(key)] for key, _ in files]

    def _read(self, key: Key) -> Stream:
        return self._output(["iget", self._path(key), "-"])

    async def _make_folders(self, keys: Sequence[Key]) -> None:
        for some in programs.handfuls(sorted({os.path.dirname(self._path(key)) for key in keys})):
            (await self._run("imkdir", "-p", *some)).checked()

    async def _put(self, items: Sequence[tuple[Key, Content]]) -> Errors:
        contents = {self._path(key): content for key, content in items}
        await self._make_folders(keys := [key for key, _ in items])
        for folder, paths in self._by_folder(keys):
            with programs.scratch() as local:
                names = [os.fsencode(local) + path[len(folder) :] for path in paths]
                for name, path in zip(names, paths, strict=True):
                    await laid_out(name, contents[path])
                (await self._run("iput", *names, folder)).checked()  # without -f, it replaces nothing
        return None

    async def _write(self, key: Key, content: Content) -> Errors:
        await self._make_folders([key])
        outcome = await programs.run(
            ["istream", "write", self._path(key)], self.spec.timeout, withheld(content)
        )
        return [outcome.failure if outcome.code else None]

    async def _remove(self, keys: Sequence[Key]) -> Errors:
        for paths in programs.handfuls(list(map(self._path, keys))):
            (await self._run("irm", "-f", *paths)).checked()
        return None

    async def _move(self, moves: Sequence[tuple[Key, Key]]) -> Errors:
        with suppress(Failed):  # each move then tells whether it lacks its own
            await self._make_folders([new for _, new in moves])
        outcomes = [await self._run("imv", *map(self._path, move)) for move in moves]
        return [outcome.failure if outcome.code else None for outcome in outcomes]

    async def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        if prefix and await self.exists(prefix) is None:
            return
        folder, page = self._path(prefix).rstrip(b"/"), dict[Key, Entry]()
        async with programs.started(["ils", "-l", "-r", folder], self.spec.timeout) as program:
            while (line := await program.record()) is not None:
                if line.startswith(self.root) and line.endswith(b":"):
                    folder = line[:-1]
                elif replica := _REPLICA.fullmatch(line):
                    key = (folder + b"/" + replica[4])[len(self.root) + 1 :]
                    if key not in page and len(page) == _PAGE:
                        yield list(page.values())
                        page = {}
                    if key not in page or replica[3] == b"&":
                        page[key] = self._entry(key, _info(replica))
                elif not line.startswith(b"  C- "):
                    raise programs.garbled("ils", line)
        yield list(page.values())
