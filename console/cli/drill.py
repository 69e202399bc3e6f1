"""Drills: choosing, playing, replaying and writing them."""

import os
import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from archops.config.units import format_duration, format_time
from archops.console.cli import output, playing
from archops.console.cli.invocation import TIME, Invocation, loading, plainly, shared_options, until_signal
from archops.core.errors import BadConfig, Refused
from archops.storage.names import printable

if TYPE_CHECKING:
    from archops.config.drill.scenario import Scenario
    from archops.sim.drill.play import Play


@contextmanager
def _explained() -> Iterator[None]:
    from archops.config.document import ConfigError

    try:
        yield
    except ConfigError as error:
        raise BadConfig(str(error)) from None


def _shipped() -> dict[str, "Scenario"]:
    from archops.config.drill import scenario

    return {name: scenario.parse(text, name) for name, text in scenario.shipped().items()}


@click.group(invoke_without_command=True)
@shared_options(hidden=True)
@click.pass_context
def drill(context: click.Context) -> int:
    """Practise disasters on a simulated archive.

    With no command, choose a drill from a list. A drill never opens a real store or changes a real archive.
    """
    if context.invoked_subcommand:
        return 0
    call = context.ensure_object(Invocation)
    return choose_and_play(call) if call.interactive else int(context.invoke(list_drills))


def choose_and_play(call: Invocation) -> int:
    with loading():
        from archops.console.tui.drill.app import Chooser
        from archops.sim.drill import results

    while name := Chooser(
        _shipped(), results.load()[0], ascii_only=playing.ascii_only(call)
    ).run_in_terminal():
        playing.on_screen(call, _play(call, name, None), None)
    return 0


@drill.command("list")
@plainly
def list_drills(call: Invocation) -> int:
    """List the shipped drills, with your best scores."""
    from archops.sim.drill import results

    history, found, rows = results.load()[0], [], []
    for name, scenario in _shipped().items():
        if not scenario.sandbox:
            scores = [result.score for result in history if result.name == name]
            best, about = max(scores, default=None), (name, scenario.title, scenario.difficulty)
            keys = "name", "title", "difficulty", "seconds", "attempts", "best"
            found.append(dict(zip(keys, (*about, scenario.duration, len(scores), best), strict=True)))
            rows.append(
                (*about, format_duration(scenario.duration), str(len(scores)), str(best) if scores else "-")
            )
    lines = output.table(("name", "title", "difficulty", ">lasts", ">played", ">best"), rows)
    return call.answer(
        {"drills": found},
        [*lines, "", "Play one with: archops drill run NAME. Free play: archops drill sandbox"],
    )


def _source_options(function: Callable[..., int]) -> Callable[..., int]:
    for option in (
        click.option("--until", type=TIME, help="The end of that incident; else now."),
        click.option("--since", type=TIME, help="Replay the faults in your archive's log from this time on."),
        click.option(
            "--from-archive", is_flag=True, help="Play on a simulated twin of your stores and levels."
        ),
    ):
        function = option(function)
    return function


_seed_option = click.option(
    "--seed",
    type=click.IntRange(0, 2**63 - 1),
    metavar="N",
    help="Default: a new one on screen, and 1 without.",
)
_record_option = click.option(
    "--record",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Write the recording here.",
)
_compare_option = click.option(
    "--compare", is_flag=True, help="Without a screen: play doing nothing and the reference response too."
)


def _play(
    call: Invocation, name: str | None, seed: int | None, from_archive: bool = False,
    since: float | None = None, until: float | None = None,
) -> "Play":  # fmt: skip
    with loading():
        from archops.config.drill import scenario
        from archops.sim.drill import compose, twin
        from archops.sim.drill.play import Play

    if (until is not None and since is None) or (since is not None and name):
        raise click.UsageError("--until goes with --since, and --since with no NAME or FILE.")
    if not (name or from_archive or since is not None):
        raise click.UsageError(
            "name a drill or a file, or give --from-archive. See them with: archops drill list"
        )
    period = None if since is None else (since, time.time() if until is None else until)
    real = until_signal(lambda: twin.read(call.directory, period)) if from_archive or period else None
    with _explained():
        if name and name.lower().endswith((".csv", ".tsv")):
            label, text = Path(name).name, compose.from_failures(Path(name), real)
        elif name:
            label, text = compose.find(name)
            if real:
                label, text = f"{label}-on-twin", compose.transplant(text, scenario.parse(text, name), real)
        else:
            assert real
            label, text = (
                ("incident", compose.from_incident(real)) if period else ("twin", compose.rehearsal(real))
            )
        played = scenario.parse(text, name if name and not real else f"the scenario made for {label}")
    return Play(printable(label), text, played, random.randrange(1, 10_000) if seed is None else seed)


def _may_record(path: Path | None) -> None:
    """Only another recording, or an empty file, is replaced; and nothing in a store."""
    from archops.config.drill.recording import HEAD
    from archops.storage.local.mounts import store_around

    if path is None:
        return
    if store_around(Path(os.path.realpath(path.parent), "_")):
        raise Refused(f"{path} lies in a store, which a drill leaves alone. Name another file.")
    if os.path.lexists(path):
        start = None
        if path.is_file() and not path.is_symlink():
            with path.open("rb") as file:
                start = file.read(len(HEAD))
        if start not in (b"", HEAD.encode()):
            raise Refused(f"{path} exists and is no recording, so it was left alone. Name another file.")
    if not os.access(path.parent, os.W_OK):
        raise Refused(f"cannot write the recording {path}. Check that its directory exists and is writable.")


@drill.command()
@click.argument("name", metavar="[NAME|FILE]", required=False)
@_seed_option
@click.option("--operator", type=click.Choice(["none", "reference"]), help="Who plays, without a screen.")
@_record_option
@_compare_option
@_source_options
@plainly
def run(
    call: Invocation, name: str | None, seed: int | None, operator: str | None, record: Path | None,
    compare: bool, **source: Any,
) -> int:  # fmt: skip
    """Play a drill; exit 1 if it is failed.

    FILE is a scenario in YAML, or a list of failures in CSV.
    """
    from dataclasses import replace

    headless = bool(operator or call.json)
    play = _play(call, name, 1 if headless and seed is None else seed, **source)
    _may_record(record)
    if operator == "reference" and not play.scenario.reference:
        raise Refused("this scenario has no reference response. Use --operator none, or play it on screen.")
    if headless:
        return playing.headless(call, replace(play, by_reference=operator == "reference"), record, compare)
    return playing.on_screen(call, play, record)


@drill.command()
@_seed_option
@_record_option
@click.option("--from-archive", is_flag=True, help="On a simulated twin of your stores and levels.")
@plainly
def sandbox(call: Invocation, seed: int | None, record: Path | None, from_archive: bool) -> int:
    """Play freely, and strike with any fault by key."""
    _may_record(record)
    return playing.on_screen(call, _play(call, "sandbox", seed, from_archive), record)


@drill.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--headless", is_flag=True, help="Print the debrief, without a screen.")
@_compare_option
@plainly
def replay(call: Invocation, file: Path, headless: bool, compare: bool) -> int:
    """Play a recording again, with pause and seek."""
    with loading():
        from archops.config.drill import recording
        from archops.sim.drill.play import Play

    with _explained():
        play = Play.of(recording.load(file))
    return (
        playing.headless(call, play, None, compare)
        if headless or not call.interactive
        else playing.on_screen(call, play, None)
    )


@drill.command()
@click.argument("name", metavar="[NAME|FILE]", required=False)
@_source_options
@plainly
def show(call: Invocation, name: str | None, **source: Any) -> int:
    """Print a scenario as YAML, to change into your own."""
    text = _play(call, name, 1, **source).text
    return call.answer({"scenario": text}, map(printable, text.rstrip("\n").split("\n")))


@drill.command("results")
@click.argument("name", required=False)
@plainly
def show_results(call: Invocation, name: str | None) -> int:
    """Show the drills that you have played, oldest first."""
    from archops.sim.drill import results

    history, garbled = results.load()
    history = [result for result in history if name in (None, result.name)]
    rows = [
        (
            format_time(r.at, "minutes")[:16], r.name, "passed" if r.passed else "failed",
            *map(str, (r.score, r.files_lost, r.hints, r.seed)), Path(r.recording).name,
        )
        for r in history
    ]  # fmt: skip
    header = "when", "drill", "result", ">score", ">lost", ">hints", ">seed", "recording"
    lines = (
        [*output.table(header, rows), "", f"They are kept in {results.directory()}"]
        if rows
        else ["No drill has been played yet."]
    )
    lines += [
        f"warning: line {number} of results.jsonl is garbled, and was passed over" for number in garbled
    ]
    return call.answer({"results": history, "garbled_lines": garbled}, lines)
