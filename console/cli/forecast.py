"""`archops forecast`. The models, and numpy with them, are loaded only when a command runs."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from archops.config.units import counted
from archops.console.cli import forecast_undetected
from archops.console.cli.invocation import DURATION, SETTING, Invocation, in_archive, plainly
from archops.core.errors import Refused

Settings = Sequence[tuple[str, str]]
_FILE = click.Path(path_type=Path, readable=False)


def _scenario_options(function: Callable[..., int]) -> Any:
    change = "Change a value of the scenario, like copies=3 or audit.every=30d."
    function = click.option("--set", "settings", type=SETTING, multiple=True, help=change)(function)
    return forecast_undetected.level_option(function)


def _numbers(flag: str, text: str) -> list[float]:
    from archops.config.forecast import parse_number

    try:
        return [parse_number(part) for part in text.split(",")]
    except ValueError as error:
        raise Refused(f"{flag}: {error}.") from None


def _number(flag: str, text: str) -> float:
    if re.search(r"\d,\d", text):
        raise Refused(f"{flag}: write {text!r} without a comma.")
    return _numbers(flag, text)[0]


@click.group(commands=[forecast_undetected.undetected])
def forecast() -> None:
    """Forecast loss, cost and undetected faults, and get advice.

    Each starts from a scenario FILE, or else from this archive. See docs/forecasts.md.
    """


@forecast.command()
@click.argument("file", type=_FILE, required=False)
@click.option(
    "--method", type=click.Choice(["simulate", "exact"]), help="By default exact, where that is possible."
)
@click.option(
    "--runs", type=click.IntRange(1, 2_000_000), metavar="N",
    help="Runs of a simulation. By default 1,000, and more while the bounds are wide.",
)  # fmt: skip
@click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="N", help="The same seed gives the same result."
)
@click.option(
    "--sweep", type=SETTING, multiple=True, metavar="KEY=A,B,...", help="Try each value; may be repeated."
)
@click.option(
    "--csv", type=_FILE, metavar="FILE", help="Write a row for each case to FILE, or to - for stdout."
)
@click.option(
    "--here", is_flag=True, help="Compute a large sweep on this host, not on the archive's workers."
)
@_scenario_options
@plainly
def loss(
    call: Invocation, file: Path | None, method: str | None, runs: int | None, seed: int, sweep: Settings,
    csv: Path | None, here: bool, settings: Settings, level: str | None,
) -> int:  # fmt: skip
    """How many files will be lost, and might all be?"""
    from archops.console.cli import forecast_inputs, forecast_reports, forecast_sweep
    from archops.sim.forecast import cautions
    from archops.sim.forecast import loss as model

    start, how = forecast_inputs.loss(call, file, level, settings), model.Method(method, runs, seed)
    if sweep or csv:
        return forecast_sweep.run(call, start, how, sweep, csv, here)
    with forecast_inputs.computing() as cores:
        found = model.forecast(start.scenario, how, cores)
    warnings = [*cautions.warnings(start.scenario), *start.caveats]
    data = {**vars(found), "warnings": warnings, "assumptions": start.assumptions}
    lines = forecast_reports.loss(start.scenario, found)
    return call.answer(data, [*lines, *forecast_reports.footnotes(warnings, start.assumptions)])


@forecast.command()
@click.argument("files", type=_FILE, nargs=-1, metavar="[FILE]...")
@_scenario_options
@plainly
def cost(call: Invocation, files: Sequence[Path], settings: Settings, level: str | None) -> int:
    """What will it cost, and lose, year by year?

    Several files are shown side by side.
    """
    from archops.console.cli import forecast_inputs, forecast_reports
    from archops.sim.forecast import cost as model

    starts = [forecast_inputs.cost(call, file, level, settings) for file in files]
    starts = starts or [forecast_inputs.cost(call, None, level, settings)]
    with forecast_inputs.computing():
        found = [model.forecast(start.scenario) for start in starts]
    data = [
        {**vars(each), "warnings": start.caveats, "assumptions": start.assumptions}
        for each, start in zip(found, starts, strict=True)
    ]
    if len(files) > 1:
        named = [{"file": str(file), **each} for file, each in zip(files, data, strict=True)]
        return call.answer({"scenarios": named}, forecast_reports.side_by_side(list(map(str, files)), found))
    lines = forecast_reports.cost(starts[0].scenario, found[0], forecast_inputs.bar_mark(call))
    return call.answer(
        data[0], [*lines, *forecast_reports.footnotes(starts[0].caveats, starts[0].assumptions)]
    )


@forecast.command()
@click.argument("file", type=_FILE, required=False)
@click.option("--target", metavar="FILES", help="The most files to lose over the horizon, like 0.5 or 0.01%.")
@click.option("--budget", metavar="COST", help="The most to spend over the horizon.")
@click.option(
    "--ratings", metavar="F,V,R,N,T",
    help="Name a level from format fragility, value, resources, number of files and retention, each 1 to 3.",
)  # fmt: skip
@click.option("--weights", metavar="F,V,R,N,T", help="How much each rating counts.")
@_scenario_options
@plainly
def advise(
    call: Invocation, file: Path | None, target: str | None, budget: str | None, ratings: str | None,
    weights: str | None, settings: Settings, level: str | None,
) -> int:  # fmt: skip
    """How many copies, where, and audited how often?

    It names the cheapest policy that meets the target or, given only a budget, the safest within it.
    FILE is a scenario of `forecast loss`.
    """
    from archops.console.cli import forecast_inputs, forecast_reports
    from archops.sim.forecast import advice, cautions
    from archops.sim.forecast.live import Assumption
    from archops.sim.forecast.ratings import rate

    if weights and not ratings:
        raise Refused("--weights needs --ratings.")
    weighed = _numbers("--weights", weights) if weights else None
    rating = rate(_numbers("--ratings", ratings), weighed) if ratings else None
    spend = None if budget is None else _number("--budget", budget)
    scenario, assumptions, caveats, level = forecast_inputs.loss(call, file, level, settings)
    if target is None and budget is None:
        target = f"{advice.USUAL_TARGET:.2%}"
        assumptions.append(Assumption("--target", f"{target} of the files", "assumed"))
    most = (
        None
        if target is None
        else _number("--target", target) * (scenario.collection.files if "%" in target else 1)
    )
    with forecast_inputs.computing() as cores:
        found = advice.advise(scenario, most, spend, cores)
    warnings = [*cautions.warnings(scenario), *caveats]
    if found.choice:
        advised = cautions.warnings(advice.applied(scenario, found.choice.policy))
        warnings += [f"as advised, {warning}" for warning in advised if warning not in warnings]
    data = {
        "target": most, "budget": spend, "met": bool(found.choice), "rating": rating,
        "policy": found.choice and forecast_reports.option_data(found.choice),
        "current": forecast_reports.option_data(found.current),
        "frontier": list(map(forecast_reports.option_data, found.frontier)),
        "warnings": warnings, "assumptions": assumptions,
    }  # fmt: skip
    lines = forecast_reports.advice(scenario, found, most, spend, forecast_inputs.bar_mark(call))
    if found.choice and level:
        lines += [
            "",
            "Make it a level with:",
            f"  {forecast_reports.adoption(scenario, found.choice.policy, level)}",
        ]
    if rating:
        lines += [
            "",
            f"The ratings have a mean of {rating.mean:.2f}, which asks for the {rating.level} level.",
        ]
    return call.answer(data, [*lines, *forecast_reports.footnotes(warnings, assumptions)])


@forecast.command()
@click.argument("name")
@click.option("--copies", type=click.IntRange(1, 32), required=True, metavar="N")
@click.option("--every", type=DURATION, required=True, help="The audit interval, like 90d.")
@click.option(
    "--stores", default="", metavar="A,B,...", help="Where the copies go; any others, to new sites."
)
@click.option("--like", metavar="LEVEL", help="Take digest, segments, repair and trim from this level.")
@in_archive
async def adopt(call: Invocation, name: str, copies: int, every: float, stores: str, like: str | None) -> int:
    """Add a policy to archive.yaml as the new level NAME.

    No collection has it until `collection set` says so.
    """
    from archops.core import levels

    names = [store.strip() for store in stores.split(",") if store.strip()]
    if len(set(names)) > copies:
        raise Refused(f"--stores names {counted(len(set(names)), 'store')}, more than --copies.")
    return call.answer({"level": name}, await levels.adopt(call.engine, name, copies, every, names, like))
