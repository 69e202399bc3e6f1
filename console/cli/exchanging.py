"""`archops verify` and `archops export`: the files that come from other tools, and go to them."""

import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, TYPE_CHECKING, Any, TypeVar

import click

from archops.config.units import counted
from archops.console.cli import output
from archops.console.cli.invocation import Invocation, in_archive, plainly, until_signal
from archops.console.cli.running import job_options, perform
from archops.core.errors import Refused
from archops.core.exchange.claims import ALGORITHMS
from archops.core.exchange.writers import FORMATS
from archops.core.results import VerifyResult
from archops.storage.names import printable

if TYPE_CHECKING:
    from archops.core.catalogue.transaction import Tx

T = TypeVar("T")
_SHOWN = 20


@contextmanager
def _counter() -> Iterator[Callable[[int], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console

    with Console(stderr=True).status("reading the manifest and listing the files") as line:
        yield lambda count: line.update(f"{counted(count, 'file')} read")


def _verdict(r: VerifyResult) -> Iterator[str]:
    for problem in r.problems[:_SHOWN]:
        yield f"{output.coloured(problem.verdict)}: {printable(problem.path)}: {problem.reason}"
    if more := len(r.problems[_SHOWN:]) + r.problems_omitted:
        yield f"... and {more:,} more. --json lists up to 1,000, and --results FILE every listed path."
    yield from (f"{output.coloured('warning')}: {printable(warning)}." for warning in r.warnings)
    found = f"{r.ok:,} ok, {r.corrupt:,} corrupt, {r.missing:,} missing, {r.extra:,} extra"
    yield f"verify ({r.format}): {found}{f', {r.unchecked:,} unchecked' if r.unchecked else ''}."
    if r.format == "BagIt":
        yield {0: "The bag is valid.", 1: "The bag is not valid."}.get(
            r.exit_code, "The bag was not wholly checked."
        )


@click.command()
@click.argument("directory", metavar="DIR")
@click.option(
    "--manifest", metavar="FILE", help="Its format is found from its content. Without it, DIR is a bag."
)
@click.option("--results", metavar="FILE", help="Also write B2SAFE results: each listed path with OK or ERR.")
@plainly
def verify(call: Invocation, directory: str, manifest: str | None, results: str | None) -> int:
    """Check a directory against a manifest, or as a BagIt bag.

    It needs no archive, and changes nothing. It reads the lists of sha256sum and its kin, OpenSSL,
    hashdeep, RHash, rclone, PowerShell, DROID, Siegfried, Fixity and B2SAFE, and any CSV or TSV
    with a column of paths and one of digests.
    """
    from archops.core.exchange.verify import verify

    with ExitStack() as stack:
        each = None
        if results:
            from archops.core.exchange.exports import new_file

            lines = stack.enter_context(tempfile.TemporaryFile())

            def each(path: bytes, verdict: str) -> None:
                if verdict != "unchecked":  # neither fine nor damaged
                    name = path.replace(b"\n", b"\\n").replace(b"\r", b"\\r")
                    lines.write(b"%s %s %d\n" % (name, b"OK" if verdict == "ok" else b"ERR", time.time()))

        with _counter() as progress:
            result = until_signal(lambda: verify(directory, manifest, progress=progress, each=each))
        if results:
            with new_file(results, overwrite=False) as out:
                lines.seek(0)
                shutil.copyfileobj(lines, out)
    data = output.plain(result)
    if result.exit_code == 3:
        data["error"] = {
            "code": "unfinished",
            "message": f"{counted(result.unchecked, 'file')} could not be checked.",
        }
    return call.answer(data, _verdict(result), result.exit_code)


@click.group()
def export() -> None:
    """Write a collection's manifest, bag, PREMIS events or report."""


def _to_a_file(function: Any) -> Any:
    function = click.option("--overwrite", is_flag=True, help="Replace a file that is at DEST.")(function)
    return click.argument("collection")(click.argument("destination", metavar="DEST")(function))


algorithm_option = click.option(
    "--algorithm",
    type=click.Choice(ALGORITHMS, case_sensitive=False),
    help="Default: SHA-256, or else one that every file has.",
)


async def _write(
    call: Invocation, destination: str, overwrite: bool, work: Callable[["Tx", IO[bytes]], T]
) -> T:
    from archops.core.exchange import exports

    if destination != "-":
        exports.must_be_outside(call.engine, await call.engine.estate(), destination)
        with exports.new_file(destination, overwrite) as out:
            return await call.engine.read(lambda tx: work(tx, out))
    if call.json:
        raise Refused("standard output cannot take both the export and --json. Name a file.")
    with tempfile.TemporaryFile() as whole:  # a refusal must not leave half an export in a pipe
        result = await call.engine.read(lambda tx: work(tx, whole))
        whole.seek(0)
        shutil.copyfileobj(whole, sys.stdout.buffer)
    return result


async def _written(call: Invocation, collection: str, destination: str, what: str, **data: Any) -> int:
    from archops.core.browse import collection_facts

    facts = next(each for each in await call.engine.read(collection_facts) if each.name == collection)
    if facts.lost or facts.at_risk:
        state = f"{counted(facts.at_risk, 'file')} at risk and {facts.lost:,} lost"
        click.echo(f'{output.coloured("warning")}: "{collection}" has {state}. See: archops status', err=True)
    data |= {
        "destination": destination,
        "files": facts.files,
        "at_risk": facts.at_risk,
        "lost": facts.lost,
    } | data
    return call.answer(data, [] if destination == "-" else [f"Wrote {what} to {printable(destination)}."])


@export.command()
@_to_a_file
@click.option(
    "--format",
    "shape",
    type=click.Choice([*FORMATS, "sha256sum"], case_sensitive=False),
    default="gnu",
    help="Default: gnu, as sha256sum writes it. b2safe gives results: OK or ERR.",
)
@algorithm_option
@in_archive
async def manifest(
    call: Invocation, collection: str, destination: str, overwrite: bool, shape: str, algorithm: str | None
) -> int:
    """List a collection's current files with their recorded digests.

    Paths are relative to the collection's root. DEST is a file, or - for standard output.
    """
    from archops.core.exchange import exports

    if shape == "sha256sum":
        shape, algorithm = "gnu", algorithm or "sha256"

    def work(tx: "Tx", out: IO[bytes]) -> tuple[str, int]:
        chosen = (
            "" if shape == "b2safe" else exports.choose_algorithm(tx, collection, FORMATS[shape], algorithm)
        )
        return chosen, exports.write_manifest(tx, out, collection, FORMATS[shape], chosen)[0]

    chosen, files = await _write(call, destination, overwrite, work)
    what = f"the {f'{chosen} digests' if chosen else 'results'} of {counted(files, 'file')}"
    return await _written(
        call, collection, destination, what, files=files, format=shape, algorithm=chosen or None
    )


@export.command()
@click.argument("collection")
@click.argument("destination", metavar="DEST")
@algorithm_option
@job_options
@in_archive
async def bag(
    call: Invocation, collection: str, destination: str, algorithm: str | None, detach: bool, bwlimit: int
) -> int:
    """Write a collection's current files, verified, as a BagIt 1.0 bag.

    DEST is a new directory.
    """
    from archops.core.operations.bag import request

    return await perform(
        call, await request(call.engine, collection, destination, algorithm=algorithm), detach, bwlimit
    )


@export.command()
@_to_a_file
@in_archive
async def premis(call: Invocation, collection: str, destination: str, overwrite: bool) -> int:
    """Write a collection's files and events as PREMIS 3 XML."""
    from archops.core.exchange.premis import write

    objects, events = await _write(call, destination, overwrite, lambda tx, out: write(tx, out, collection))
    what = f"{counted(objects, 'version')} and {counted(events, 'event')}"
    return await _written(call, collection, destination, what, versions=objects, events=events)


@export.command()
@_to_a_file
@in_archive
async def report(call: Invocation, collection: str, destination: str, overwrite: bool) -> int:
    """Write one HTML page on a collection's custody, for an auditor."""
    from archops.core.exchange.report import render

    down = await call.engine.probe_all()
    await _write(
        call, destination, overwrite, lambda tx, out: out.write(render(tx, collection, down).encode())
    )
    return await _written(call, collection, destination, "the report")
