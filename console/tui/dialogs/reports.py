"""What viewers show: a file, a job's report, a store, a loss, and the help."""

from collections.abc import Callable, Sequence

from archops.config.units import counted, format_duration, format_size, format_time
from archops.console import wording
from archops.console.tui import actions, figures
from archops.console.tui.text import Column, Line, Span, dim, joined, line, table, wrap
from archops.core.browse import FileFacts
from archops.core.decisions import Loss
from archops.core.results import Event, Job, JobResult
from archops.storage.conformance import Check
from archops.storage.names import printable

STEPS = ("exists", "get", "save", "checksum", "delete")


def heading(text: str) -> list[Line]:
    return [[], line(Span(text, "key"))]


def history(events: Sequence[Event], now: float, cells: int, subject: bool) -> list[Line]:
    lines = []
    for e in events:
        what = figures.about(e) if subject else f"{e.store + ': ' if e.store else ''}{e.message}"
        tone = {"error": "bad", "warning": "warn"}.get(e.severity, "")
        lines += wrap(f"{figures.moment(e.at, now)}  {e.actor}  {e.kind}  {what}", cells, tone, "       ")
    return lines or [line(dim("nothing"))]


def file(facts: FileFacts, now: float, cells: int) -> list[Line]:
    lines = wrap(f"{facts.collection}/{printable(facts.path)}", cells, "strong")
    lines += [line(figures.state(facts.health), dim(f"  level {facts.level}")), line(dim(f"id {facts.id}"))]
    columns = [
        Column("store"),
        Column("verdict"),
        Column("read"),
        Column("key", stretch=True, least=10, path=True),
    ]
    for v in facts.versions:
        lines += heading(f"Version {v.number}{'' if v.superseded_at else ', current'}")
        modified = f", modified {figures.moment(v.mtime_ns / 1e9, now)}" if v.mtime_ns is not None else ""
        lines += wrap(
            f"{counted(v.size, 'byte')}{modified}, entered {figures.moment(v.created_at, now)}", cells
        )
        lines += wrap(f"{v.algorithm} {v.digest}", cells, "dim")
        rows = [
            [c.store, figures.state(c.verdict), figures.moment(c.verdict_at, now), printable(c.key)]
            for c in v.copies
        ]
        lines += table(columns, rows, cells)  # type: ignore[arg-type]
        lines += [
            row for c in v.copies if c.remark for row in wrap(f"{c.store}: {c.remark}", cells, "warn", "  ")
        ]
    return [*lines, *heading("History"), *history(facts.history, now, cells, subject=False)]


def steps(job: Job) -> Line:
    return joined(line(dim(f"{step} "), figures.number(job.steps.get(step, 0))) for step in STEPS)


def problems(result: JobResult, cells: int, most: int | None = None) -> list[Line]:
    listed = wording.listed(result)[:most]
    lines = []
    for p in listed:
        store = f' in "{p.store}"' if p.store else ""
        lines += wrap(
            f"{p.verdict}: {wording.place(p)}{store}: {p.reason}", cells, figures.state(p.verdict).style, "  "
        )
    return lines


def job(job: Job, result: JobResult, now: float, cells: int) -> list[Line]:
    began = f", began {figures.moment(job.started_at, now)}" if job.started_at else ""
    took = (
        f", took {format_duration(job.finished_at - job.started_at)}"
        if job.finished_at and job.started_at
        else ""
    )
    lines = [
        *wrap(job.title, cells, "strong"),
        line(figures.state(job.state), dim(f"  by {job.actor}{began}{took}")),
        [],
    ]
    lines += wrap(f"{wording.headline(result)}.", cells)
    lines += wrap(
        f"{job.items_done:,} of {counted(job.items, 'item')}, {format_size(job.bytes_done)}.", cells
    )
    lines += [row for sentence in wording.closing(result) for row in wrap(sentence, cells)]
    lines += [[], steps(job)]
    if listed := problems(result, cells):
        lines += [*heading("Not in order"), *listed]
    if omitted := wording.omitted(result):
        lines += wrap(f"and {omitted:,} more: archops jobs show {job.id}", cells, "dim")
    return lines


def event(e: Event, cells: int) -> list[Line]:
    facts = {"when": format_time(e.at), "who": e.actor, "kind": f"{e.kind} ({e.severity})", "job": e.job}
    facts |= {"store": e.store, "file": wording.place(e)}
    lines = [
        row
        for name, value in facts.items()
        if value
        for row in wrap(f"{name:6}{value}", cells, indent=" " * 6)
    ]
    return [*lines, [], *wrap(e.message, cells, "strong")]


def losses(cases: Sequence[tuple[str, Loss]], cells: int) -> list[Line]:
    lines: list[Line] = []
    for title, loss in cases:
        gone = Span(
            f"{counted(loss.lost, 'file')} gone ({format_size(loss.lost_bytes)})",
            "bad" if loss.lost else "good",
        )
        risk = Span(
            f"{loss.at_risk:,} at risk ({format_size(loss.at_risk_bytes)})",
            "warn" if loss.at_risk else "good",
        )
        lines += [line(Span(title, "key")), line(gone, "   ", risk), []]
    title, worst = cases[-1]
    rows = [
        [figures.state(state), f"{collection}/{printable(path)}"]
        for state, collection, path in worst.examples
    ]
    if rows:
        lines += table([Column("would be"), Column("file", stretch=True, path=True)], rows, cells)  # type: ignore[arg-type]
    if more := worst.lost + worst.at_risk - len(rows):
        lines.append(line(dim(f"and {more:,} more")))
    return lines if rows else lines[:-1]


def checks(found: Sequence[Check], cells: int) -> list[Line]:
    lines = []
    for check in found:
        lines.append(line(Span(f"{check.outcome:9}", figures.state(check.outcome).style), check.name))
        lines += wrap(" " * 9 + check.reason, cells, "dim", " " * 9) if check.reason else []
    return lines


def help(
    here: Sequence[actions.Action], why_not: Callable[[actions.Action], str | None], cells: int
) -> list[Line]:
    rows: list[list[Span | str]] = [[Span(keys, "key"), what, ""] for keys, what in actions.MOVES]
    for action in sorted(here, key=lambda action: (not action.drill, len(action.pages))):
        why = why_not(action)
        what = dim(f"{action.label}: {why}") if why else Span(action.help + " (deletes)" * action.deletes)
        rows.append([Span(actions.key_name(action), "key"), what, dim(action.command)])
    columns = [Column("key"), Column("does", stretch=True, least=46), Column("archops …", spare=1)]
    return table(columns, rows, cells)
