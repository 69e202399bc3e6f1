"""`forecast loss --sweep`: every combination of some values, as a table and as CSV."""

import csv
import io
import itertools
import math
from functools import partial
from pathlib import Path

from archops.config.forecast import LossScenario
from archops.console.cli import forecast_inputs, forecast_reports
from archops.console.cli.forecast_inputs import Settings, Start
from archops.console.cli.invocation import Invocation
from archops.core.errors import Refused
from archops.sim.forecast import loss

MOST_CASES = 10_000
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


def run(
    call: Invocation, start: Start[LossScenario], method: loss.Method, sweep: Settings, to: Path | None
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
        if len(cases) < cores.count:
            found = [loss.forecast(scenario, method, cores) for scenario in scenarios]
        else:
            found = list(cores.map(partial(loss.forecast, method=method), scenarios))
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
