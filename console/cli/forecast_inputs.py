"""Where a forecast command gets its scenario, and how it computes: on all cores, with progress, stoppably."""

import os

# Before numpy loads. The matrices are small, so its threads would only spin against our processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import signal
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import click

from archops.config import document
from archops.config.document import ConfigError
from archops.config.forecast import LossScenario, changed
from archops.config.forecast_cost import CostScenario
from archops.config.schema import Section
from archops.console.cli.invocation import Invocation, until_signal
from archops.core.errors import ArchopsError, BadConfig, NoArchive, Refused
from archops.sim.forecast import cores, live
from archops.sim.forecast.live import Assumption

if TYPE_CHECKING:
    from archops.core.observed import Observed

S = TypeVar("S", bound=Section)
Settings = Sequence[tuple[str, str]]
_QUIET_FOR, _LOG_EVERY = 0.5, 10


class Start(NamedTuple, Generic[S]):
    scenario: S
    assumptions: list[Assumption]
    caveats: list[str]
    level: str | None = None
    """The archive's level that it started from, if it did."""


class Stopped(ArchopsError):
    code = "interrupted"


def observe(call: Invocation, level: str | None) -> "Observed":
    from archops.core import observed
    from archops.core.engine import Engine

    async def look() -> "Observed":
        async with Engine.open(call.directory, read_only=call.read_only) as engine:
            return await engine.read(lambda tx: observed.observe(tx, level))

    try:
        return until_signal(look)
    except NoArchive as error:
        raise NoArchive(f"{error}\nA forecast of a scenario needs none: see --help.") from None


def _read(file: Path, schema: type[S], level: str | None) -> Start[S]:
    if level:
        raise Refused("--level picks files of the archive, so it does not go with a scenario file.")
    try:
        return Start(document.load(file, schema), [], [])
    except ConfigError as error:
        raise BadConfig(str(error)) from None


def with_values(scenario: S, settings: Settings) -> S:
    try:
        return changed(scenario, dict(settings)) if settings else scenario
    except ConfigError as error:
        raise Refused(str(error)) from None


def _set(start: Start[S], settings: Settings) -> Start[S]:
    """A value that was set replaces the assumptions about it."""

    def covers(key: str, name: str) -> bool:
        parts = name.split(".")
        return key in (name, parts[0], parts[-1], f"{parts[0]}.{parts[-1]}")

    kept = [each for each in start.assumptions if not any(covers(key, each.name) for key, _ in settings)]
    given = [Assumption(key, value or "none", "--set") for key, value in settings]
    return start._replace(scenario=with_values(start.scenario, settings), assumptions=kept + given)


def loss(call: Invocation, file: Path | None, level: str | None, settings: Settings) -> Start[LossScenario]:
    if file is None:
        seen = observe(call, level)
        start = _set(Start(*live.loss_scenario(seen), live.caveats(seen), seen.level_name), settings)
        if not any("server_half_life" in key for key, _ in settings):
            start.caveats.extend(live.guesswork(start.scenario))
        return start
    start = _set(_read(file, LossScenario, level), settings)
    if not all(store.prices for store in start.scenario.used):
        start.assumptions.append(live.PRICES)
    return start


def cost(call: Invocation, file: Path | None, level: str | None, settings: Settings) -> Start[CostScenario]:
    if file is None:
        start = Start(*live.cost_scenario(seen := observe(call, level)), live.caveats(seen))
    else:
        start = _read(file, CostScenario, level)
        used = dict.fromkeys(system.profile for system in start.scenario.systems if system.profile)
        start.assumptions.extend(
            Assumption("profile", name, "Addis and Jacyno; euros of 2010") for name in used
        )
    if "uncertainty" not in start.scenario.model_fields_set:
        start.assumptions.append(
            Assumption("uncertainty", "2", "assumed: best and worst halve and double damage")
        )
    return _set(start, settings)


def bar_mark(call: Invocation) -> str:
    locale = next(filter(None, map(os.environ.get, ("LC_ALL", "LC_CTYPE", "LANG"))), "C")
    return "━" if "utf8" in locale.lower().replace("-", "") and not call.ascii else "#"


@contextmanager
def computing() -> Iterator[cores.Cores]:
    """Progress goes to stderr: in place on a terminal, otherwise a line now and then. A signal raises `Stopped`."""
    terminal, began = sys.stderr.isatty(), time.monotonic()
    shown = began

    def progress(share: float) -> None:
        nonlocal shown
        if (now := time.monotonic()) - began > _QUIET_FOR and now - shown > (0.1 if terminal else _LOG_EVERY):
            text, shown = f"forecast: {share:4.0%} after {now - began:.0f}s; Ctrl+C stops it", now
            click.echo(f"\r{text}" if terminal else text, err=True, nl=not terminal)

    def stop(*_: object) -> None:
        raise Stopped("the forecast was stopped. Nothing was changed.")

    numbers = [
        n for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) != signal.SIG_IGN
    ]
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield cores.Cores(cores.available(), progress)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if terminal and shown != began:
            click.echo("\r\x1b[K", err=True, nl=False)
