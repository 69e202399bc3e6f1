"""The briefing and the debrief, as lines."""

from collections.abc import Sequence

from archops.config.units import format_duration
from archops.console import drill_words as words
from archops.console.drill_words import Runs
from archops.console.tui import figures
from archops.console.tui.dialogs.reports import heading
from archops.console.tui.drill.page import over_time
from archops.console.tui.text import Column, Line, Part, Span, dim, line, table, wrap
from archops.sim.drill.outcome import Outcome
from archops.sim.drill.results import Result
from archops.sim.drill.session import Session
from archops.sim.drill.world import NEWS


def _prose(text: str, cells: int) -> list[Line]:
    """A scenario's line ends are those of its file, and only its empty lines count."""
    paragraphs = [" ".join(each.split()) for each in text.split("\n\n") if each.strip()]
    return wrap("\n\n".join(paragraphs), cells) if paragraphs else []


def briefing(session: Session, cells: int) -> list[Line]:
    scenario = session.play.scenario
    limits = [f"{words.OBJECTIVES[n]}: {words.amount(n, v)}" for n, v in scenario.objectives if v is not None]
    news = [alarm.event for alarm in session.glance.alarms if alarm.event.kind == NEWS]
    return [
        *_prose(scenario.briefing, cells),
        *heading(f"In {format_duration(scenario.duration)}, at most"),
        *wrap("; ".join(limits), cells),
        *(heading("News") if news else []),
        *(
            row
            for e in news
            for row in wrap(f"{words.day(e.at)}: {e.store or ''} {e.message}", cells, indent="  ")
        ),
        [],
        *wrap(
            "P runs the clock, N runs to the next event, H gives a hint, 8 is the Drill screen.", cells, "dim"
        ),
    ]


def _scores(runs: Runs, cells: int) -> list[Line]:
    def judged(text: str, met: bool) -> Span:
        return Span(f"{text} {'●' if met else '✗'}", "good" if met else "bad")

    rows: list[Sequence[Part]] = [
        [name, limit, *(judged(*figure) for figure in figures_)]
        for name, limit, figures_ in words.objective_rows(runs)
    ]
    rows.append([Span("score", "strong"), "", *(judged(str(run.score), run.passed) for run in runs.values())])
    return table(
        [Column("objective"), Column("at most", True), *(Column(who, True, 10) for who in runs)], rows, cells
    )


def _timeline(runs: Runs, cells: int) -> list[Line]:
    story = words.episodes(runs)
    rows: list[Sequence[Part]] = []
    for _, courses in story:
        for who, episode in courses.items():
            harm, detected, mended = words.course(episode)
            tone = "bad" if mended.endswith("lost") else "warn" if mended.endswith("never") else ""
            rows.append(
                [
                    dim(f"  {who}"),
                    harm,
                    Span(detected, "warn" * detected.endswith("never")),
                    Span(mended, tone),
                ]
            )
    drawn = (
        table([Column(""), Column("", spare=1), Column(""), Column("")], rows, cells, header=False)
        if rows
        else []
    )
    lines = []
    for n, (episode, _) in enumerate(story):
        lines += [
            *wrap(words.headline(episode), cells, "strong"),
            *drawn[n * len(runs) : (n + 1) * len(runs)],
        ]
    return lines or [line(dim("Nothing went wrong."))]


def _danger(runs: Runs, cells: int) -> list[Line]:
    own = next(iter(runs.values()))
    series = {
        "as known": over_time(
            own.samples, lambda s: s.known_at_risk + s.known_lost, own.seconds or 1, cells - 20
        )
    }
    for who, run in runs.items():
        series["in truth" if run is own else who] = over_time(
            run.samples, lambda s: s.at_risk + s.lost, own.seconds or 1, cells - 20
        )
    top = max(map(max, series.values()))
    return [
        line(dim(f"{name:10}"), *figures.columns(values, top, 1, "warn"), f" {max(values):>8,.0f}")
        for name, values in series.items()
    ]


def _orders(outcome: Outcome, cells: int) -> list[Line]:
    lines = [
        row
        for at, order in outcome.orders
        for row in wrap(f"{words.day(at):>9}  {order}", cells, indent=" " * 11)
    ]
    return lines or [line(dim("none"))]


def debrief(session: Session, runs: Runs, history: Sequence[Result], cells: int) -> list[Line]:
    (who, own), play = next(iter(runs.items())), session.play
    lines = [
        line(
            Span(words.verdict(own).capitalize(), "good" if own.passed else "bad"), dim(f"   seed {own.seed}")
        )
    ]
    if len(history) > 1:
        lines[0] += line(dim(f"   your scores: {words.progress(history)}"))
    lines += [[], *_scores(runs, cells)]
    if len(runs) <= len(play.rivals()):
        lines.append(line(dim("Playing the same seed with no operator, and with the reference response…")))
    if play.replay and play.replay.trace not in (None, own.trace):
        lines += wrap(f"✗ This is not the course that archops {play.replay.archops} recorded.", cells, "bad")
    if play.scenario.lesson:
        lines += [*heading("The lesson"), *_prose(play.scenario.lesson, cells)]
    lines += [*heading("Files in danger, from start to end, and their peak"), *_danger(runs, cells)]
    lines += [*heading("What truly happened"), *_timeline(runs, cells)]
    lines += [*heading("Your orders" if who == "you" else "The orders"), *_orders(own, cells)]
    if "reference" in runs and who != "reference":
        lines += [*heading("The reference response"), *_orders(runs["reference"], cells)]
    costs = ", ".join(f"{name} {cost:,.0f}" for name, cost in own.costs.items() if cost)
    lines += [*heading("Cost"), *wrap(costs or "nothing", cells)]
    if session.unsaved:
        return [*lines, [], *wrap(f"✗ {session.unsaved}", cells, "bad")]
    return lines + (
        [[], *wrap(f"$ archops drill replay {session.record_to}", cells, "dim")] if session.record_to else []
    )
