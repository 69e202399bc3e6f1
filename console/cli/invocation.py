"""What every command shares: the archive it means, its output, its questions and its signals.

Commands import the engine inside their functions, so that `archops --help` loads none of it.
"""

import gc
import os
import signal
import sys
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from archops.config import units
from archops.console.cli import output
from archops.core.errors import ArchopsError, Refused

if TYPE_CHECKING:
    from archops.core.engine import Engine

T = TypeVar("T")


class Interrupted(ArchopsError):
    code = "interrupted"

    def __init__(self) -> None:
        super().__init__("interrupted. Nothing is lost; run the same command again to go on.")


@dataclass
class Invocation:
    archive: str | None = None
    json: bool = False
    read_only: bool = False
    ascii: bool = False
    opened: "Engine | None" = None

    @property
    def directory(self) -> Path:
        if given := self.archive or os.environ.get("ARCHOPS_ARCHIVE"):
            return Path(os.path.abspath(given))
        from platformdirs import user_data_path

        return user_data_path("archops")

    @property
    def engine(self) -> "Engine":
        assert self.opened
        return self.opened

    @property
    def interactive(self) -> bool:
        return sys.stdin.isatty() and sys.stdout.isatty() and not self.json

    def say(self, *lines: str) -> None:
        """Print for people, on the way to the answer."""
        for line in lines:
            click.echo(line, err=self.json)

    def answer(self, data: Any, lines: Iterable[str], exit_code: int = 0) -> int:
        if self.json:
            output.emit(data)
        else:
            self.say(*lines)
        return exit_code

    async def confirm(self, yes: bool, word: str, what: str) -> None:
        """Raise `Refused` unless the user types `word`, or gave --yes."""
        if yes:
            return
        if not sys.stdin.isatty():
            raise Refused(
                f"this {what}, and there is no terminal to ask on. Nothing was changed.\nAdd --yes to go ahead."
            )
        import anyio

        click.echo(f'This {what}. Type "{word}" to go ahead: ', nl=False, err=True)
        await anyio.wait_readable(sys.stdin.fileno())
        if sys.stdin.readline().strip() != word:
            raise Refused("not confirmed. Nothing was changed.")


@contextmanager
def loading() -> Iterator[None]:
    """Keep the garbage collector off what is imported: going through it costs a tenth of a second each time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(50_000)
        gc.enable()


def until_signal(work: Callable[[], Awaitable[T]]) -> T:
    """Run `work`. On Ctrl+C, SIGTERM or a hang-up, stop it at a safe point and raise `Interrupted`."""
    import anyio

    from archops.core.tasks import task_group

    async def guarded() -> T:
        async def listen(scope: anyio.CancelScope) -> None:
            async for _ in signals:
                scope.cancel()

        hang_up = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]  # nohup
        with anyio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, *hang_up) as signals:
            async with task_group() as group:
                group.start_soon(listen, group.cancel_scope)
                result = await work()
                group.cancel_scope.cancel()
                return result
        raise Interrupted

    return anyio.run(guarded)


def _remember(context: click.Context, option: click.Parameter, value: Any) -> None:
    if value:
        setattr(context.ensure_object(Invocation), option.name or "", value)


def shared_options(hidden: bool) -> Callable[[Any], Any]:
    """They may stand before the command or after it."""

    def decorate(function: Any) -> Any:
        quiet: dict[str, Any] = {"expose_value": False, "callback": _remember}
        where = "The archive; else $ARCHOPS_ARCHIVE, else your data directory."
        for option in (
            click.option("--json", is_flag=True, help="Print one JSON object.", **quiet),
            click.option("--read-only", is_flag=True, hidden=hidden, help="Refuse every change.", **quiet),
            click.option(
                "--ascii", is_flag=True, hidden=hidden, help="Draw the console in ASCII only.", **quiet
            ),
            click.option("-A", "--archive", metavar="DIR", hidden=hidden, help=where, **quiet),
        ):
            function = option(function)
        return function

    return decorate


def plainly(function: Callable[..., int]) -> Callable[..., int]:
    """Make a command of a function that takes the `Invocation` and gives the exit code."""
    command: Callable[..., int] = shared_options(hidden=True)(click.make_pass_decorator(Invocation)(function))
    return command


def in_archive(function: Callable[..., Awaitable[int]]) -> Callable[..., int]:
    """The same for a coroutine, which finds the archive open."""

    @wraps(function)
    def command(call: Invocation, /, **arguments: Any) -> int:
        with loading():
            from archops.core.engine import Engine
            from archops.storage.local.server import keep_freed_memory

        keep_freed_memory()

        async def work() -> int:
            async with Engine.open(call.directory, read_only=call.read_only) as call.opened:
                return await function(call, **arguments)

        return until_signal(work)

    return plainly(command)


class _Parsed(click.ParamType[Any]):
    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _setting(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise ValueError(f"{text!r} is not of the form KEY=VALUE")
    return key, value


RATE = _Parsed("rate", units.parse_rate)
DURATION = _Parsed("duration", units.parse_duration)
TIME = _Parsed("time", units.parse_time)
SETTING = _Parsed("key=value", _setting)

yes_option = click.option("-y", "--yes", is_flag=True, help="Do not ask; needed where there is no terminal.")
dry_run_option = click.option("-n", "--dry-run", is_flag=True, help="Show the plan, and change nothing.")
