"""Warnings about a policy, which its expected loss does not show."""

from collections.abc import Iterator

from archops.config.forecast import LossScenario, Store
from archops.config.units import counted, format_duration, format_rate, format_size
from archops.sim.forecast.pricing import stored_bytes

DRIVE_RATE = 40_000_000
"""Bytes a second: the 3 to 4 TB a day that one tape drive reads."""


def shock_span(scenario: LossScenario) -> int:
    """The most copies that one shock can kill."""
    spans = [0]
    for shock in scenario.shocks:
        kind, _, only = (shock.domain or "").partition("=")
        shared = [len(names) for value, names in _by(kind, scenario.used).items() if only in ("", value)]
        spans.append((shock.impact == 1) * (shock.span or max(shared, default=not only)))
    return max(spans)


def copies_against_subversion(scenario: LossScenario) -> int:
    """3s + 1 to outvote s subverted auditors, and as many more as a shock can take."""
    subverted = scenario.subverted_auditors
    return 3 * subverted + 1 + shock_span(scenario) if subverted else 1


def _by(kind: str, stores: list[Store]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for store in stores:
        if kind in store.domains:
            groups.setdefault(store.domains[kind], []).append(store.name)
    return groups


def overloaded(scenario: LossScenario) -> Iterator[tuple[Store, float]]:
    """The stores that cannot read everything once in an audit cycle, with the time that they need."""
    for store in scenario.used if scenario.audit else ():
        needed = stored_bytes(scenario) / (store.read_rate or DRIVE_RATE)
        if scenario.audit and needed > scenario.audit.every:
            yield store, needed


def warnings(scenario: LossScenario) -> list[str]:
    stores, audit, found = scenario.used, scenario.audit, []
    for kind in sorted({kind for store in stores for kind in store.domains}):
        for value, names in _by(kind, stores).items():
            if len(names) > 1:
                found.append(
                    f'{" and ".join(names)} share the {kind} "{value}": one event there can take {len(names)} copies'
                )
    slow: dict[tuple[int | None, float], list[str]] = {}
    for store, needed in overloaded(scenario):
        slow.setdefault((store.read_rate, needed), []).append(store.name)
    for (given, needed), names in slow.items():
        who = "a store" if len(names) == len(stores) else " and ".join(names)
        pace = (
            format_rate(given)
            if given
            else f"an assumed {format_rate(DRIVE_RATE)} (one drive; set read_rate)"
        )
        found.append(
            f"the audit cycle cannot be completed: at {pace}, {who} needs {format_duration(needed)} "
            f"to read {format_size(stored_bytes(scenario))}"
        )
    if len(stores) == 1:
        found.append("with one copy, an audit can find damage but nothing can repair it")
    elif audit is None:
        found.append("with no audit, damaged copies are never repaired")
    elif audit.sampling == "random" and audit.segments > 1:
        found.append(
            "random sampling leaves about a third of the files unread in a cycle; systematic costs the same"
        )
    if (span := shock_span(scenario)) >= len(stores) > 1 and any(shock.span for shock in scenario.shocks):
        found.append(f"one shock, with its span of {span}, can take every copy")
    if (least := copies_against_subversion(scenario)) > len(stores):
        found.append(
            f"it takes {least} copies to withstand {counted(scenario.subverted_auditors, 'subverted auditor')}"
        )
    return found
