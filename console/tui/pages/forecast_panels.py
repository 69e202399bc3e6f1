"""The lines of screen 7."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from archops.config.forecast import LossScenario
from archops.config.units import format_duration
from archops.console.forecast_words import amount, bounded, log_shares, shares
from archops.console.tui import figures
from archops.console.tui.text import Column, Line, Part, Span, dim, line, spread, table, width, wrap

if TYPE_CHECKING:
    from archops.sim.forecast.advice import Option, Policy
    from archops.sim.forecast.live import Assumption
    from archops.sim.forecast.outlook import Outlook

_STORES_SHOWN = 4


def _interval(policy: "Policy") -> str:
    return format_duration(policy.audit_every or 0)


def controls(scenario: LossScenario, policy: "Policy", cursor: int, working: bool, cells: int) -> list[Line]:
    """Copies and interval, and a window on the stores that follows the cursor."""
    new = len(set(policy.stores) - {store.name for store in scenario.stores})
    head = line(
        "Copies ", Span("- ", "key"), Span(str(len(policy.stores)), "strong"), Span(" +", "key"),
        "   Audit every ", Span("[ ", "key"), Span(_interval(policy), "strong"), Span(" ]", "key"),
        "   Stores ", Span("Space", "key"), Span(f" and {new} new" if new else "", "mark"),
    )  # fmt: skip
    first = max(min(cursor - 1, len(scenario.stores) - _STORES_SHOWN), 0)
    rows: list[list[Part]] = [
        [
            line(
                Span("› " if n == cursor else "  ", "key"),
                Span("● in ", "good") if store.name in policy.stores else dim("○ out"),
            ),
            Span(store.name, "strong" if n == cursor else ""),
            dim(", ".join(f"{kind} {value}" for kind, value in store.domains.items())),
        ]
        for n, store in list(enumerate(scenario.stores))[first : first + _STORES_SHOWN]
    ]
    more = f"store {cursor + 1} of {len(scenario.stores)}" if len(scenario.stores) > _STORES_SHOWN else ""
    return [
        spread(head, line(dim("working…" if working else more)), cells),
        *table([Column(""), Column(""), Column("", stretch=True)], rows, cells, header=False),
    ]


def comparison(outlook: "Outlook", cells: int) -> list[Line]:
    def row(name: Span, option: "Option") -> list[Part]:
        lost, total = option.files_lost, option.total_loss
        return [
            name, f"{len(option.policy.stores)} x {_interval(option.policy)}", bounded(lost.mean, lost.low, lost.high),
            amount(total.probability or total.high), amount(option.cost),
        ]  # fmt: skip

    columns = [
        Column("", least=5), Column("policy", least=8), Column("files lost (bounds)", least=28),
        Column("all lost", True), Column("cost", True, 9),
    ]  # fmt: skip
    tried: list[Part] = (
        row(Span("tried", "mark"), outlook.chosen)
        if outlook.chosen != outlook.now
        else [dim("tried"), *[""] * 4]
    )
    return table(columns, [row(dim("now"), outlook.now), tried], cells)


def plot(outlook: "Outlook", by_interval: bool, cells: int, rows: int) -> list[Line]:
    """Bars of loss, on a logarithmic scale, and of cost. Where room is short, those around the policy tried."""
    options = outlook.by_interval if by_interval else outlook.by_copies
    losses, costs = [option.files_lost.mean for option in options], [option.cost for option in options]
    figures_width = max(len(amount(each)) for each in losses) + max(len(amount(each)) for each in costs)
    room = max((cells - 12 - figures_width) // 2, 2)
    drawn: list[list[Part]] = []
    for option, lost, spent in zip(options, log_shares(losses), shares(costs), strict=True):
        here = option == outlook.chosen
        label = (_interval(option.policy) if by_interval else str(len(option.policy.stores))).rjust(4)
        drawn.append(
            [
                line(
                    Span("›" if here else " " if option.feasible else "▲", "key" if here else "warn"),
                    Span(label, "key" if here else ""),
                ),
                line(
                    figures.bar(lost, room, "warn"),
                    " ",
                    Span(amount(option.files_lost.mean), "strong" * here),
                ),
                line(figures.bar(spent, room), " ", Span(amount(option.cost), "strong" * here)),
            ]
        )
    head, *lines = table([Column(""), Column("lost (log)"), Column("cost")], drawn, cells)
    shown = max(rows - 1, 1)
    first = max(min(options.index(outlook.chosen) - shown // 2, len(lines) - shown), 0)
    return [head, *lines[first : first + shown]]


def warnings(sentences: Sequence[str], cells: int, most: int) -> list[Line]:
    rows = [row for each in sentences for row in wrap(f"▲ {each}", cells, "warn", "  ")]
    return rows if len(rows) <= most else [*rows[: most - 1], line(dim("  s shows all warnings"))]


def inputs(assumptions: Sequence["Assumption"], cells: int) -> list[Line]:
    """As a table where all of it fits; otherwise each source goes below its value."""
    columns = [Column("input"), Column("value"), Column("source")]
    wide = table(columns, [[each.name, each.value, dim(each.source)] for each in assumptions], 10_000)
    if width(wide[0]) <= cells:
        return wide
    return [
        row
        for each in assumptions
        for row in (*wrap(f"{each.name}: {each.value}", cells, "", "  "), line(dim(f"  {each.source}")))
    ]
