"""A drill's objectives and debrief in words, for the screen and the command line alike."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from archops.config.units import DAY, HOUR, counted, format_duration

if TYPE_CHECKING:
    from archops.sim.drill.outcome import Episode, Outcome
    from archops.sim.drill.results import Result

Runs = Mapping[str, "Outcome"]
"""By who played. The first is the one that the debrief is about."""

OBJECTIVES = {
    "files_lost": "files lost",
    "files_at_risk": "files at risk at the end",
    "time_at_risk": "time at risk, a file",
    "access_delay": "wait of 19 in 20 readers",
    "ingest_delay": "wait of 19 in 20 deposits",
    "budget": "cost",
    "alerts": "grave alerts at the end",
}


def amount(objective: str, value: float) -> str:
    if not objective.endswith(("time_at_risk", "delay")):
        return f"{value:,.0f}"
    return (
        f"{value / DAY:.1f}d".replace(".0d", "d") if 2 * DAY <= value < 100 * DAY else format_duration(value)
    )


def day(seconds: float | None) -> str:
    return "never" if seconds is None else f"day {seconds / DAY:.1f}"


def verdict(outcome: "Outcome") -> str:
    return f"{'passed' if outcome.passed else 'failed'}, score {outcome.score}"


def objective_rows(runs: Runs) -> Iterator[tuple[str, str, list[tuple[str, bool]]]]:
    """Each objective, its limit, and for each run its figure and whether that met it."""
    for row in zip(*(outcome.objectives for outcome in runs.values()), strict=True):
        name = row[0].name
        yield OBJECTIVES[name], amount(name, row[0].limit), [(amount(name, o.actual), o.met) for o in row]


def episodes(runs: Runs) -> list[tuple["Episode", dict[str, "Episode | None"]]]:
    """Each thing that happened in any run, beside how it went in each."""
    found: dict[object, tuple[Episode, dict[str, Episode | None]]] = {}
    for who, outcome in runs.items():
        for each in outcome.timeline:
            key: object = (each.fault, tuple(each.stores) if each.fault == "wear" else each.began)
            if found.get(key, (each, {}))[1].get(who):
                key = (each.fault, (each.began, *each.stores))
            found.setdefault(key, (each, dict.fromkeys(runs)))[1][who] = each
    return sorted(found.values(), key=lambda pair: pair[0].began)


def headline(episode: "Episode") -> str:
    where = ", ".join(episode.stores)
    if episode.fault == "wear":
        return f"from {day(episode.began)}: the everyday wear of {where}"
    return f"{day(episode.began)}: {episode.fault} in {where}" + (", with news of it" * episode.announced)


def course(episode: "Episode | None") -> list[str]:
    """What it harmed, when it was detected, and when it was mended."""
    if episode is None:
        return ["did not happen", "", ""]

    def after(moment: float | None) -> str:
        lag = None if moment is None else moment - episode.began
        return day(moment) + (f" (+{format_duration(lag)})" if lag and lag >= HOUR else "")

    harm = counted(episode.copies, "copy") + " hit" if episode.copies else "no copy hit"
    detected = (
        f"{episode.found:,} detected" if episode.fault == "wear" else f"detected {after(episode.detected)}"
    )
    mended = (
        f"{counted(episode.files_lost, 'file')} lost"
        if episode.files_lost
        else f"mended {after(episode.mended)}"
    )
    return [harm, "" if episode.fault == "price" else detected, "" if episode.fault == "price" else mended]


def progress(history: Sequence["Result"]) -> str:
    """Scores, oldest first."""
    scores = [str(result.score) for result in history]
    return " ".join(["…"] * (len(scores) > 6) + scores[-6:])
