"""The `archops` program: its commands, and the mapping of every ending to an exit code."""

import io
import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress

import click

from archops import __version__
from archops.console.cli import (
    collections,
    completion,
    drill,
    exchanging,
    fleet,
    forecast,
    history,
    jobs,
    keeping,
    looking,
    moving,
    output,
    recovering,
    serving,
    starting,
    stores,
    watching,
)
from archops.console.cli.invocation import Interrupted, Invocation, shared_options
from archops.core.errors import ArchopsError, first_cause
from archops.storage.names import printable

SECTIONS: dict[str, list[click.Command]] = {
    "Set up": [starting.demo, starting.init, stores.store, collections.collection, completion.completion],
    "Keep files": [
        keeping.ingest, keeping.adopt, keeping.audit, keeping.repair, keeping.replicate, moving.migrate,
        moving.trim, keeping.restore,
    ],
    "Look and steer": [looking.status, looking.files, looking.show, looking.log, jobs.jobs, jobs.worker],
    "Several hosts": [fleet.workers, fleet.catalogue],
    "History": [history.history, history.undelete, history.purge],
    "Serve": [serving.serve, serving.token, serving.share, serving.sync],
    "Exchange": [exchanging.verify, exchanging.export],
    "Watch": [watching.doctor, watching.alerts, watching.metrics],
    "Recover": [recovering.manifests, recovering.backup, recovering.rebuild],
    "Plan and practise": [forecast.forecast, drill.drill],
}  # fmt: skip


class _Sections(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{c.name:10}", c.get_short_help_str(64)) for c in commands])


@click.group(
    cls=_Sections,
    commands=[command for commands in SECTIONS.values() for command in commands],
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 in order, 1 damage is known, 2 refused, 3 could not check or finish.",
)
@click.version_option(__version__, prog_name="archops")
@shared_options(hidden=False)
@click.pass_context
def archops(context: click.Context) -> int:
    """Keep every file of an archive in enough verified copies.

    With no command, open the console.
    """
    return 0 if context.invoked_subcommand else starting.open_console(context.obj)


def run(arguments: Sequence[str]) -> int:
    call = Invocation()
    if os.environ.get(completion.VARIABLE):
        return completion.answer(archops)
    try:
        return int(archops.main(list(arguments), "archops", standalone_mode=False, obj=call) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        code, message, exit_code = "usage", "name a command.", 2
    except click.UsageError as error:
        hint = f"\nSee: {error.ctx.command_path} --help" if error.ctx else ""
        code, message, exit_code = "usage", error.format_message() + hint, 2
    except (click.Abort, KeyboardInterrupt):
        code, message, exit_code = Interrupted.code, str(Interrupted()), 3
    except SystemExit:  # Click's answer to a closed pipe, as after `archops log | head`
        return 3
    except Exception as caught:
        code, message, exit_code = _explain(first_cause(caught))
    message = "\n".join(map(printable, message.split("\n")))
    with suppress(OSError):
        click.echo(f"{output.coloured('error')}: {message}", err=True)
        if call.json or "--json" in arguments:
            output.emit({"error": {"code": code, "message": message}})
    return exit_code


def _explain(error: BaseException) -> tuple[str, str, int]:
    if isinstance(error, ArchopsError):
        return error.code, str(error), error.exit_code
    if os.environ.get("ARCHOPS_DEBUG"):
        traceback.print_exception(error)
    if isinstance(error, OSError):
        about = f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        return "failed", f"{about}{error.strerror or error}. No stored file was harmed.", 3
    advice = "No stored file was harmed. Please report it, with the output under ARCHOPS_DEBUG=1."
    return "internal", f"internal error: {error!r}.\n{advice}", 3


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    code = run(sys.argv[1:])
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except OSError:
        code = code or 3
    os._exit(code)  # a thread that hangs on a dead mount must not keep the process


if __name__ == "__main__":
    main()
