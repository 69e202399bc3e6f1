"""The commands for an archive that nobody watches: doctor, alerts and metrics."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from archops.config.units import counted, format_time
from archops.console.cli import output
from archops.console.cli.invocation import Invocation, in_archive, loading, plainly, until_signal
from archops.console.cli.recovering import answer_with
from archops.storage.names import printable

if TYPE_CHECKING:
    from archops.core.alerts.sending import Outcome


@click.command()
@plainly
def doctor(call: Invocation) -> int:
    """Check the configuration, catalogue, stores and worker.

    It says what to do about each finding, and mends nothing. It reads the whole catalogue, the
    manifests and the last backups, but no copy. Warnings alone leave the exit code 0.
    """
    with loading():
        from archops.core.doctor import examine
        from archops.core.surroundings import Surroundings

    findings, code = until_signal(lambda: examine(call.directory, Surroundings(), call.read_only))
    lines = []
    for each in findings:
        lines.append(
            f"{output.coloured(each.outcome, each.outcome.ljust(7))} {each.area}: {printable(each.message)}"
        )
        lines += [f"        Next: {printable(each.advice)}"] if each.advice else []
    errors, warnings = ([each for each in findings if each.outcome == word] for word in ("error", "warning"))
    lines.append(f"doctor: {counted(len(errors), 'error')}, {counted(len(warnings), 'warning')}.")
    data = {"checks": findings, "errors": len(errors), "warnings": len(warnings)}
    if code > 1:
        data["error"] = {
            "code": "refused" if code == 2 else "unfinished",
            "message": (errors or warnings)[0].message,
        }
    return call.answer(data, lines, code)


@click.group()
def alerts() -> None:
    """List, test and send the alerts of archive.yaml."""


@alerts.command("list")
@in_archive
async def list_contacts(call: Invocation) -> int:
    """Show each contact, and what it has yet to be told."""
    from archops.core.alerts import sending

    settings = call.engine.config.archive.alerts
    found = await call.engine.read(lambda tx: {name: sending.waiting(tx, name) for name in settings.contacts})
    contacts, lines = [], ["Alerts are switched off in archive.yaml."] * (not settings.enabled)
    for name, (row, news) in found.items():
        sent_at, failure = (row.sent_at, row.error) if row else (None, None)
        contacts.append({"name": name, "sent_at": sent_at, "failure": failure, "waiting": news.items})
        lines.append(f"{name}: {f'last told at {format_time(sent_at)}' if sent_at else 'never told'}")
        lines += [f"  {output.coloured('failed')}: {printable(failure)}"] if failure else []
        lines += [f"  {output.coloured('waiting')}: {printable(item.message)}" for item in news.items]
    return call.answer(
        {"contacts": contacts}, lines or ["There is no contact. Add one under `alerts` in archive.yaml."]
    )


def _sent(call: Invocation, outcomes: Sequence["Outcome"]) -> int:
    lines = [
        f'"{each.contact}": {counted(each.alerts, "alert")} sent.' for each in outcomes if not each.failure
    ]
    failures = [f'"{each.contact}" could not be told: {each.failure}' for each in outcomes if each.failure]
    return answer_with(
        call, {"contacts": outcomes}, lines if outcomes else ["No contact is active."], failures
    )


@alerts.command()
@click.argument("contact", required=False)
@in_archive
async def test(call: Invocation, contact: str | None) -> int:
    """Send a trial message to one contact, or to all."""
    from archops.core.alerts import sending

    return _sent(call, await sending.test(call.engine, contact))


@alerts.command()
@in_archive
async def send(call: Invocation) -> int:
    """Probe the stores, and send all that waits, now."""
    from archops.core.alerts import sending

    await call.engine.probe_all()
    return _sent(call, await sending.send_all(call.engine, retry=True))


@click.command()
@click.argument("file", metavar="[FILE]", required=False)
@in_archive
async def metrics(call: Invocation, file: str | None) -> int:
    """Print Prometheus metrics, or replace FILE with them."""
    from archops.core import metrics
    from archops.core.exchange.exports import must_be_outside

    down = await call.engine.probe_all()
    if file:
        must_be_outside(call.engine, await call.engine.estate(), file)
        await metrics.write(call.engine, file, down)
        return call.answer({"file": file}, [])
    text = (await metrics.render(call.engine, down)).decode()
    return call.answer({"metrics": text}, [text.rstrip("\n")])
