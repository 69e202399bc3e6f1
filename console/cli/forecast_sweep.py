"""`forecast loss --sweep`: every combination of some values, as a table and as CSV."""

import csv
import io
import itertools
import math
import signal
from functools import partial
from pathlib import Path

import click

from archops.config import files
from archops.config.document import ConfigError
from archops.config.forecast import LossScenario
from archops.config.schema import on_a_server
from archops.console.cli import forecast_inputs, forecast_reports
from archops.console.cli.forecast_inputs import Settings, Start
from archops.console.cli.invocation import Interrupted, Invocation, until_signal
from archops.console.cli.jobs import FORECAST
from archops.core.errors import ArchopsError, Refused
from archops.sim.forecast import loss
from archops.sim.forecast.cores import Cores

MOST_CASES = 10_000
LARGE = 32
"""From this many cases on, a sweep goes to the workers of a shared catalogue."""
_COLUMNS = (
    "method", "runs", "files_lost", "files_lost_low", "files_lost_high",
    "total_loss", "total_loss_low", "total_loss_high", "cost",
)  # fmt: skip


def _as_csv(keys: list[str], cases: list[tuple[str, ...]], found: list[loss.LossForecast]) -> str:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow([*keys, *_COLUMNS])
    for case, f in zip(cases, found, strict=True):
        writer.writerow(
            [
                *case,
                f.method,
                f.runs,
                *vars(f.files_lost).values(),
                *vars(f.total_loss).values(),
                f.cost.total,
            ]
        )
    return text.getvalue()


def _by_workers(
    call: Invocation, scenarios: list[LossScenario], method: loss.Method, cores: Cores
) -> list[loss.LossForecast | None]:
    """A forecast needs no archive, so one that cannot be used only leaves the work here."""
    try:
        if call.read_only or not on_a_server(files.load(call.directory).archive.catalogue):
            return []
    except ConfigError:
        return []
    from archops.core.engine import Engine
    from archops.sim.forecast import afar

    async def work() -> list[loss.LossForecast | None]:
        async with Engine.open(call.directory) as engine:
            return await afar.ask(engine, FORECAST, scenarios, method, cores.progress)

    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    try:
        found = until_signal(work)
    except Interrupted:
        raise
    except ArchopsError as error:
        click.echo(f"The workers were not used: {str(error).splitlines()[0]}", err=True)
        return []
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if done := sum(each is not None for each in found):
        click.echo(f"The archive's workers computed {done:,} of the {len(found):,} cases.", err=True)
    return found


def run(
    call: Invocation,
    start: Start[LossScenario],
    method: loss.Method,
    sweep: Settings,
    to: Path | None,
    here: bool,
) -> int:
    keys, values = (
        [key for key, _ in sweep],
        [[part.strip() for part in text.split(",")] for _, text in sweep],
    )
    if len(set(keys)) < len(keys):
        raise Refused("--sweep names a key twice. Give all its values at once, like copies=2,3,4.")
    if (count := math.prod(map(len, values))) > MOST_CASES:
        raise Refused(f"the sweep has {count:,} cases; the limit is {MOST_CASES:,}.")
    piped = to == Path("-")
    if piped and call.json:
        raise Refused("--csv - and --json both want stdout. Name a file for the CSV.")
    if to and not piped and (to.is_dir() or not to.parent.is_dir()):
        raise Refused(f"--csv needs a file in a directory that exists, and {to} is none.")
    cases = list(itertools.product(*values))
    scenarios = [
        forecast_inputs.with_values(start.scenario, list(zip(keys, case, strict=True))) for case in cases
    ]
    with forecast_inputs.computing() as cores:
        afar = _by_workers(call, scenarios, method, cores) if len(cases) >= LARGE and not here else []
        rest = [scenario for scenario, done in itertools.zip_longest(scenarios, afar) if done is None]
        if len(rest) < cores.count:
            own = iter([loss.forecast(scenario, method, cores) for scenario in rest])
        else:
            own = iter(list(cores.map(partial(loss.forecast, method=method), rest)))
    found = [done or next(own) for _, done in itertools.zip_longest(scenarios, afar)]
    text = _as_csv(keys, cases, found)
    if piped:
        return call.answer(None, text.splitlines())
    lines = forecast_reports.sweep(keys, cases, found, forecast_inputs.bar_mark(call))
    if to:
        to.write_text(text, "utf-8")
        lines += ["", f"Written to {to}."]
    rows = [
        {"values": dict(zip(keys, case, strict=True)), **vars(f)}
        for case, f in zip(cases, found, strict=True)
    ]
    data = {"cases": rows, "warnings": start.caveats, "assumptions": start.assumptions}
    return call.answer(data, [*lines, *forecast_reports.footnotes(start.caveats, start.assumptions)])
