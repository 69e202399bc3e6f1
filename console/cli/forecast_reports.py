"""Forecasts as tables and plots for the command line."""

import shlex
import textwrap
from collections.abc import Sequence
from typing import Any

from archops.config.forecast import LossScenario
from archops.config.forecast_cost import CostScenario
from archops.config.levels import exact_duration
from archops.config.units import counted, format_duration, format_size
from archops.console.cli import output
from archops.console.forecast_words import amount, bounded, log_shares, shares
from archops.sim.forecast.advice import Advice, Option, Policy
from archops.sim.forecast.cost import CostForecast
from archops.sim.forecast.live import Assumption
from archops.sim.forecast.loss import LossForecast
from archops.storage.names import printable

_WIDTH = 79


def _bars(lengths: Sequence[float], mark: str, cells: int) -> list[str]:
    return [mark * max(round(length * cells), length > 0) for length in lengths]


def _prose(text: str) -> list[str]:
    return textwrap.wrap(printable(text), _WIDTH, break_on_hyphens=False)


def _subject(scenario: LossScenario | CostScenario) -> str:
    files = scenario.collection
    return f"{counted(files.files, 'file')} of {format_size(files.file_size)} over {format_duration(scenario.horizon)}"


def footnotes(warnings: Sequence[str], assumptions: Sequence[Assumption]) -> list[str]:
    lines = [""] * bool(warnings)
    for warning in warnings:
        first, *rest = textwrap.wrap(printable(f"{warning}."), _WIDTH - 9, break_on_hyphens=False)
        lines += [f"{output.coloured('warning')}: {first}", *(f"{'':9}{row}" for row in rest)]
    if assumptions:
        lines += ["", "Inputs, and where they come from:"]
    room = min(max((len(each.name) for each in assumptions), default=0), 32)
    for each in assumptions:
        start, source = f"  {printable(each.name):{room}}  {printable(each.value)}", printable(each.source)
        fits = len(start) + len(source) + 3 <= _WIDTH
        lines += [f"{start} [{source}]"] if fits else [start, f"{'':{room + 4}}[{source}]"]
    return lines


def loss(scenario: LossScenario, found: LossForecast) -> list[str]:
    bill = found.cost
    parts = f"storage {amount(bill.storage)}, ingress {amount(bill.ingress)}, egress {amount(bill.egress)}"
    rows = {
        "files lost, expected": bounded(*vars(found.files_lost).values()),
        "chance of losing all": bounded(*vars(found.total_loss).values()),
        "  by losing every key": found.keys_lost and amount(found.keys_lost),
        "  by losing every reader": found.readers_lost and amount(found.readers_lost),
        "cost": f"{amount(bill.total)} ({parts})",
    }
    how = (
        f"Simulated in {counted(found.runs, 'run')}; the bounds are 95%." if found.runs else "Solved exactly."
    )
    if any(store.sector_half_life_bounds for store in scenario.used):
        how += " The bounds cover the 95% range of each store's damage rate, but not the doubt in assumed values."
    return [
        f"{_subject(scenario)}, in {counted(scenario.count, 'copy')}:",
        *(f"  {name:24} {value}" for name, value in rows.items() if value),
        *_prose(how),
    ]


def sweep(
    keys: Sequence[str], cases: Sequence[Sequence[str]], found: Sequence[LossForecast], mark: str
) -> list[str]:
    bars = _bars(log_shares([each.files_lost.mean for each in found]), mark, 14)
    rows = [
        [
            *case,
            bounded(*vars(f.files_lost).values()),
            bar,
            amount(f.total_loss.probability or f.total_loss.high),
            amount(f.cost.total),
        ]
        for case, f, bar in zip(cases, found, bars, strict=True)
    ]
    return output.table([*keys, ">files lost", "log scale", ">all lost", ">cost"], rows)


def cost(scenario: CostScenario, found: CostForecast, mark: str) -> list[str]:
    losses = _bars(shares([year.files_lost for year in found.years]), mark, 16)
    costs = _bars(shares([year.cost for year in found.years]), mark, 16)
    years = [
        [str(y.year), amount(y.files_at_risk), amount(y.files_lost), lost, amount(y.cost), spent]
        for y, lost, spent in zip(found.years, losses, costs, strict=True)
    ]
    systems = [
        [s.name, amount(s.storage_cost), amount(s.read_cost), amount(s.cost), f"{s.risk_share:.0%}"]
        for s in found.systems
    ]
    cases = [
        [name, amount(each.files_lost), amount(each.cost)]
        for name, each in (("best", found.best), ("expected", found), ("worst", found.worst))
    ]
    return [
        f"{_subject(scenario)}, on {counted(len(systems), 'system')}:",
        "",
        *output.table([">year", ">at risk", ">lost", "", ">cost", ""], years),
        "",
        *output.table(["system", ">storage", ">reads", ">cost", ">share of risk"], systems),
        *([f"Most of the risk comes from {found.riskiest}."] if len(systems) > 1 else []),
        "",
        *output.table(["case", ">files lost", ">cost"], cases),
    ]


def side_by_side(names: Sequence[str], found: Sequence[CostForecast]) -> list[str]:
    totals = [
        ["files lost", *(amount(each.files_lost) for each in found)],
        ["  best case", *(amount(each.best.files_lost) for each in found)],
        ["  worst case", *(amount(each.worst.files_lost) for each in found)],
        ["cost", *(amount(each.cost) for each in found)],
        ["most risk from", *(each.riskiest for each in found)],
        ["lost / cost", *[""] * len(found)],
    ]
    years = [
        [
            f"  year {n + 1}",
            *(
                f"{amount(f.years[n].files_lost)} / {amount(f.years[n].cost)}" if n < len(f.years) else ""
                for f in found
            ),
        ]
        for n in range(max(len(each.years) for each in found))
    ]
    return output.table(["", *[">"] * len(names)], [["", *names], *totals, *years])[1:]


def option_data(option: Option) -> dict[str, Any]:
    stores, every = option.policy.stores, option.policy.audit_every
    facts = {key: value for key, value in vars(option).items() if key != "policy"}
    return {"copies": len(stores), "stores": stores, "audit_every": every and exact_duration(every), **facts}


def _in_words(scenario: LossScenario, option: Option) -> str:
    stores, every = option.policy.stores, option.policy.audit_every
    where = f" ({', '.join(stores)})" if scenario.stores else ""
    audit = f"audited every {format_duration(every)}" if every else "never audited"
    lost = bounded(*vars(option.files_lost).values())
    return f"{counted(len(stores), 'copy')}{where}, {audit}. Files lost: {lost}. Cost: {amount(option.cost)}."


def advice(
    scenario: LossScenario, found: Advice, target: float | None, budget: float | None, mark: str
) -> list[str]:
    aims = [f"loses at most {amount(target)} files"] if target is not None else []
    aims += [f"costs at most {amount(budget)}"] if budget is not None else []
    if found.choice:
        best = "safest" if target is None else "cheapest"
        verdict = f"The {best} policy that {' and '.join(aims)}: {_in_words(scenario, found.choice)}"
    else:
        verdict = f"None of the {found.tried} policies tried is feasible and {' and '.join(aims)}."
    lines = [
        f"{_subject(scenario)}.",
        *_prose(f"Now: {_in_words(scenario, found.current)}"),
        *_prose(verdict),
    ]
    if not found.frontier:
        return lines
    bars = _bars(log_shares([option.files_lost.high for option in found.frontier]), mark, 10)
    rows = [
        [
            "advised" if option == found.choice else "now" if option == found.current else "",
            str(len(option.policy.stores)), format_duration(every) if (every := option.policy.audit_every) else "never",
            amount(option.cost), amount(option.files_lost.high), bar, _stores(scenario, option.policy),
        ]
        for option, bar in zip(found.frontier, bars, strict=True)
    ]  # fmt: skip
    header = [
        "",
        ">copies",
        ">audit",
        ">cost",
        ">lost, at most",
        "log scale",
        "stores" * bool(scenario.stores),
    ]
    return [*lines, "", *output.table(header, rows)]


def _listed(scenario: LossScenario, policy: Policy) -> list[str]:
    return [store.name for store in scenario.stores if store.name in policy.stores]


def _stores(scenario: LossScenario, policy: Policy) -> str:
    listed = _listed(scenario, policy)
    if (new := len(policy.stores) - len(listed)) and listed:
        return f"{'all' if len(listed) == len(scenario.stores) else ', '.join(listed)} and {new} new"
    return ", ".join(listed)


def adoption(scenario: LossScenario, policy: Policy, level: str) -> str:
    values = {
        "--copies": str(len(policy.stores)), "--every": exact_duration(policy.audit_every or 0),
        "--stores": ",".join(_listed(scenario, policy)), "--like": level,
    }  # fmt: skip
    return shlex.join(
        ["archops", "forecast", "adopt", "NAME", *(word for pair in values.items() for word in pair)]
    )
