"""The commands that open the archive to others: the server, tokens, shares and sync."""

import ipaddress
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import click

from archops.config.units import counted, format_time
from archops.console import wording
from archops.console.cli import output
from archops.console.cli.invocation import (
    DURATION,
    Interrupted,
    Invocation,
    in_archive,
    loading,
    plainly,
    until_signal,
)
from archops.console.cli.keeping import message_option
from archops.core import extras

if TYPE_CHECKING:
    from archops.core.sync.run import Synced


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdecimal() and len(port) < 6 and int(port) < 65536):
        raise click.UsageError(f"--listen must be like 127.0.0.1:8750, not {text!r}.")
    return host.strip("[]") or "127.0.0.1", int(port)


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


@click.command()
@click.option(
    "--listen",
    metavar="HOST:PORT",
    default="127.0.0.1:8750",
    show_default=True,
    help="Port 0 takes a free one.",
)
@click.option("--tls-cert", metavar="FILE", help="The certificate chain, in PEM.")
@click.option("--tls-key", metavar="FILE", help="Its private key, unless that is in the same file.")
@click.option("--verbose", is_flag=True, help="Log every request.")
@plainly
def serve(call: Invocation, listen: str, tls_cert: str | None, tls_key: str | None, verbose: bool) -> int:
    """Serve the archive over HTTP, until it is stopped.

    Run `archops worker` beside it, for audits and repairs.
    """
    import logging

    host, port = _address(listen)
    if tls_key and not tls_cert:
        raise click.UsageError("--tls-key goes with --tls-cert.")
    with loading():
        for module in ("fastapi", "uvicorn", "jwt", "defusedxml", "httpx"):
            extras.require(module, "server")
        from archops.console.api import server
        from archops.core.engine import Engine

    logging.basicConfig(format="%(asctime)s %(message)s", level=logging.WARNING)
    logging.getLogger("archops.server").setLevel(logging.INFO if verbose else logging.WARNING)
    if not (tls_cert or _is_loopback(host)):
        click.echo(
            f"{output.coloured('warning')}: without --tls-cert, tokens and files cross the network in the clear.",
            err=True,
        )

    def ready(port: int) -> None:
        url = f"http{'s' * bool(tls_cert)}://{f'[{host}]' if ':' in host else host}:{port}"
        call.answer({"url": url}, [f"Listening on {url}"])
        sys.stdout.flush()

    async def work() -> None:
        async with Engine.open(call.directory, read_only=call.read_only) as engine:
            await server.serve(engine, host, port, tls_cert, tls_key, ready)

    with suppress(Interrupted):
        until_signal(work)
    return 0


@click.group()
def token() -> None:
    """Create, list and revoke the tokens of the HTTP API."""


@token.command()
@click.argument("name")
@click.option("--role", type=click.Choice(["user", "admin"]), default="user", show_default=True)
@click.option("--expires", type=DURATION, default="1y", show_default=True, help="How long it lasts.")
@in_archive
async def create(call: Invocation, name: str, role: str, expires: float) -> int:
    """Make a token for the user NAME, and print it, this once."""
    from archops.core.serving import tokens

    text, made = await tokens.create(call.engine, name, role, expires)
    click.echo(
        f'Token {made.id} is for the {role} "{made.name}", until {format_time(made.expires_at, "minutes")}.',
        err=True,
    )
    return call.answer({"token": text, **vars(made)}, [text])


@token.command("list")
@in_archive
async def list_tokens(call: Invocation) -> int:
    """Show whose tokens there are, and until when."""
    from archops.core.serving import tokens

    found, now = await call.engine.read(tokens.listed), call.engine.clock.now()
    rows = [
        [t.id, t.name, t.role, format_time(t.expires_at, "minutes"),
         "revoked" if t.revoked_at else "expired" if t.expires_at <= now else "in force"]
        for t in found
    ]  # fmt: skip
    lines = output.table(["id", "name", "role", "expires", "state"], rows)
    return call.answer(
        {"tokens": found}, lines if found else ["There is none. Make one with: archops token create NAME"]
    )


@token.command()
@click.argument("which", metavar="NAME|ID")
@in_archive
async def revoke(call: Invocation, which: str) -> int:
    """End one token, or all of a user's, from the next request on."""
    from archops.core.serving import tokens

    ids = await call.engine.write(lambda tx: tokens.revoke(tx, which))
    return call.answer({"revoked": ids}, [f"{counted(len(ids), 'token')} revoked."])


@click.command()
@click.argument("collection")
@click.option("--read", metavar="USER", multiple=True, help="May read it; '*' is all who are signed in.")
@click.option("--write", metavar="USER", multiple=True, help="May read and change it.")
@click.option("--remove", metavar="USER", multiple=True, help="May no longer.")
@in_archive
async def share(
    call: Invocation, collection: str, read: tuple[str, ...], write: tuple[str, ...], remove: tuple[str, ...]
) -> int:
    """Show or change who may use a collection over HTTP."""
    from archops.core.catalogue.transaction import Tx
    from archops.core.serving import access

    def change(tx: Tx) -> tuple[str, dict[str, str]]:
        for users, right in ((remove, None), (read, "read"), (write, "write")):
            for user in users:
                access.share(tx, collection, user, right)
        return tx.estate.collection(collection).owner, access.shares(tx, collection)

    owner, shares = await (call.engine.write if read or write or remove else call.engine.read)(change)
    data = {"owner": owner, "shares": [{"user": user, "access": right} for user, right in shares.items()]}
    return call.answer(data, output.table(["user", "may"], [(owner, "own"), *shares.items()]))


def _told(result: "Synced") -> Iterator[str]:
    for problem in result.problems[:20]:
        yield f"{output.coloured(problem.verdict)}: {wording.place(problem)}: {problem.reason}"
    if more := len(result.problems[20:]) + result.problems_omitted:
        yield f"... and {more:,} more."
    rest = {
        name: count
        for name, count in vars(result).items()
        if name.startswith(("del", "con", "dam", "fail", "skip"))
    }
    more_words = "".join(
        f", {count:,} {name.replace('_', ' ').replace('conflicts', 'in conflict')}"
        for name, count in rest.items()
        if count
    )
    yield f"sync: {counted(result.uploaded, 'file')} uploaded, {result.downloaded:,} downloaded{more_words}."


@click.command()
@click.argument("directory", metavar="DIR")
@click.option("--collection", metavar="NAME", required=True, help="The collection; made if it is new.")
@click.option("--remote", metavar="URL", help="An archops server; the token is $ARCHOPS_TOKEN.")
@click.option("--ca-file", metavar="FILE", help="The authority that signed its certificate.")
@message_option
@click.option("--confirm-deletes", is_flag=True, help="Go ahead even if most of the files are gone from DIR.")
@click.option("--afresh", is_flag=True, help="Forget the last sync, and so delete nothing on either side.")
@plainly
def sync(
    call: Invocation, directory: str, collection: str, remote: str | None, ca_file: str | None, message: str | None,
    **options: bool,
) -> int:  # fmt: skip
    """Bring a directory and a collection into step, both ways.

    What it replaces or deletes stays in the history. In a conflict both are kept, and it exits 1.
    """
    with loading():
        from archops.core.engine import Engine
        from archops.core.errors import Refused
        from archops.core.sync import ends, run

    async def work() -> "Synced":
        if remote is None:
            async with Engine.open(call.directory) as engine:
                return await run.sync(
                    directory, await ends.Local.open(engine, directory, collection), message, **options
                )
        extras.require("httpx", "peers")
        from archops.core.sync.remote import remote as server

        async with server(remote, collection, ca_file) as end:
            return await run.sync(directory, end, message, **options)

    if call.read_only:
        raise Refused("a sync changes both sides. Leave out --read-only.")
    result = until_signal(work)
    data = output.plain(result)
    if result.exit_code == 3:
        data["error"] = {
            "code": "unfinished",
            "message": f"{counted(result.failed, 'file')} could not be synced.",
        }
    return call.answer(data, _told(result), result.exit_code)
