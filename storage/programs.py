"""Runs a site's programs: never through a shell, never without a time limit, and never past our own end."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import ExitStack, aclosing, asynccontextmanager, contextmanager, suppress
from typing import IO, Any, NamedTuple

import anyio
from anyio.abc import Process
from anyio.streams.buffered import BufferedByteReceiveStream

from archops.storage.contract import Stream
from archops.storage.errors import StoreError, Unreachable
from archops.storage.options import scrubbed
from archops.storage.remote import CHUNK

Word = str | bytes
_LINE = 1 << 16
_MOST = 64 << 20
"""Of output that is kept whole."""


class Failed(StoreError):
    """A program ran, and exited with an error. It may have done some of its work."""


def name_of(words: Sequence[Word]) -> str:
    """Only this is ever repeated, because an argument may be a secret."""
    return scrubbed(os.path.basename(os.fsdecode(words[0])))


def garbled(program: str, output: bytes) -> Unreachable:
    said = scrubbed(output[:2000].decode(errors="replace"))[:80]
    return Unreachable(f"the output of {program} is garbled: {said or 'it ends too early'}")


def ended(paths: Iterable[bytes]) -> bytes:
    return b"".join(path + b"\0" for path in paths)


def json_line(program: str, line: bytes) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(fields := json.loads(line), dict):
            return fields
    raise garbled(program, line)


class Outcome(NamedTuple):
    program: str
    code: int
    out: bytes
    err: bytes

    @property
    def failure(self) -> Failed:
        said = scrubbed(b" ".join((self.err or self.out)[-4000:].splitlines()[-2:]).decode(errors="replace"))
        how = f"exited with {self.code}" if self.code >= 0 else f"was ended by signal {-self.code}"
        return Failed(f"{self.program} {how}: {said}".rstrip(": "))

    def checked(self) -> "Outcome":
        if self.code:
            raise self.failure
        return self

    def answers(self, count: int) -> list[dict[str, Any]]:
        """One JSON line for each of `count` inputs. If one is amiss, none can be matched to its input."""
        lines = [json_line(self.program, line) for line in self.checked().out.split(b"\n") if line.strip()]
        if len(lines) != count:
            raise Unreachable(
                f"the output of {self.program} is garbled: {len(lines)} lines for {count} files"
            )
        return lines


class Running:
    """A program whose output is read as it comes. Each wait ends after `timeout` seconds of silence."""

    def __init__(self, name: str, process: Process, timeout: float, errors: IO[bytes]) -> None:
        self.name, self._process, self._timeout, self._errors = name, process, timeout, errors
        self._output = BufferedByteReceiveStream(process.stdout) if process.stdout else None

    @contextmanager
    def _patiently(self, timeout: float | None = None) -> Iterator[None]:
        with anyio.move_on_after(timeout := timeout or self._timeout) as wait:
            yield
        if wait.cancelled_caught:
            raise Unreachable(f"{self.name} gave no answer within {timeout:g} s")

    async def record(self, end: bytes = b"\n") -> bytes | None:
        """The output up to the next `end`; None once the program has ended well."""
        assert self._output
        try:
            with self._patiently():
                return await self._output.receive_until(end, _LINE)
        except anyio.IncompleteRead:
            (await self.outcome()).checked()
            if not self._output.buffer:
                return None
        except anyio.DelimiterNotFound:
            pass
        raise garbled(self.name, self._output.buffer)

    async def chunks(self, size: int | None = None) -> Stream:
        """The next `size` bytes; or all, until the program has ended well."""
        assert self._output
        while size != 0:
            try:
                with self._patiently():
                    chunk = await self._output.receive(min(size or CHUNK, CHUNK))
            except anyio.EndOfStream:
                (await self.outcome()).checked()
                if size:
                    raise garbled(self.name, b"") from None
                return
            size = size and size - len(chunk)
            yield chunk

    async def finish(self) -> None:
        """Raise unless the program ends well, with nothing more to say."""
        async with aclosing(self.chunks()) as rest:
            async for chunk in rest:
                if chunk.strip():
                    raise garbled(self.name, chunk)

    async def feed(self, chunks: Stream) -> None:
        """If the stream raises, the input stays open until the program is killed: an end would look whole."""
        assert self._process.stdin
        with suppress(anyio.BrokenResourceError, ConnectionError):  # its exit code tells why
            async with aclosing(chunks):
                async for chunk in chunks:
                    with self._patiently():
                        await self._process.stdin.send(chunk)
            with self._patiently():
                await self._process.stdin.aclose()

    async def outcome(self, timeout: float | None = None) -> Outcome:
        with self._patiently(timeout):
            code = await self._process.wait()
        return Outcome(self.name, code, b"", _all_of(self._errors))


def _all_of(file: IO[bytes]) -> bytes:
    return os.pread(file.fileno(), min(os.fstat(file.fileno()).st_size, _MOST), 0)


def _tied(words: Sequence[Word]) -> list[Word]:
    """Where util-linux can, a program dies with us: one that went on might delete after its job has ended."""
    if (program := shutil.which(os.fsdecode(words[0]))) is None:
        raise Unreachable(f"the program {name_of(words)} is not installed, or cannot be run")
    setpriv = shutil.which("setpriv")
    return [*([setpriv, "--pdeathsig", "KILL", "--"] if setpriv else []), program, *words[1:]]


@asynccontextmanager
async def started(
    words: Sequence[Word],
    timeout: float,
    given: bytes | None = b"",
    out: IO[bytes] | None = None,
    cwd: str = "/",
) -> AsyncIterator[Running]:
    """`given` is all of its input, or None for `feed`. Whatever still runs at the end is killed."""
    with ExitStack() as files:
        try:
            source, errors = (files.enter_context(tempfile.TemporaryFile()) for _ in range(2))
            source.write(given or b"")
            source.seek(0)
            process = await anyio.open_process(
                _tied(words), stdin=subprocess.PIPE if given is None else source, stdout=out or subprocess.PIPE,
                stderr=errors, cwd=cwd, start_new_session=True,
            )  # fmt: skip
        except OSError as error:
            raise Unreachable(f"{name_of(words)} cannot be started: {error.strerror}") from None
        try:
            yield Running(name_of(words), process, timeout, errors)
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
            with anyio.move_on_after(5, shield=True), suppress(OSError):
                await process.aclose()


async def run(words: Sequence[Word], timeout: float, given: bytes | Stream = b"", cwd: str = "/") -> Outcome:
    """Run a program to its end, which must come within `timeout` of its last input."""
    with scratch() as folder, open(f"{folder}/out", "w+b") as out:
        async with started(words, timeout, given if isinstance(given, bytes) else None, out, cwd) as program:
            if not isinstance(given, bytes):
                await program.feed(given)
            return (await program.outcome())._replace(out=_all_of(out))


@contextmanager
def scratch() -> Iterator[str]:
    """A private directory for a program's lists, and for small files on their way."""
    try:
        with tempfile.TemporaryDirectory(prefix="archops-") as folder:
            yield folder
    except OSError as error:
        raise StoreError(f"the temporary directory cannot be used: {error.strerror}") from None


def patience(timeout: float, files: int) -> float:
    """For a program that is silent until it has dealt with so many files."""
    return timeout * (1 + files / 100)


def handfuls(paths: Sequence[bytes]) -> Iterator[Sequence[bytes]]:
    """As many as surely fit on a command line."""
    return (paths[start : start + 200] for start in range(0, len(paths), 200))
