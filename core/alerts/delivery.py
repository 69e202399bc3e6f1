"""Hands one message to one contact: to Apprise for e-mail and webhooks, or to a command."""

import dataclasses
import json
import os
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import anyio

from archops.config.schema import Contact
from archops.core import extras
from archops.core.alerts.news import Item
from archops.core.errors import Refused
from archops.storage.names import printable

_ITEMS = 50


class Undelivered(Exception):
    """Its message never holds a contact's URL, which may be a secret."""


def compose(archive: str, items: Sequence[Item]) -> tuple[str, str]:
    """A subject of one line, and a body of plain text."""
    more = f" (and {len(items) - 1:,} more)" if len(items) > 1 else ""
    lines = []
    for item in items[:_ITEMS]:
        lines += [f"{item.message}.", *(f"    {example}" for example in item.examples)]
        lines += [f"    and {item.count - len(item.examples):,} more"] * (item.count > len(item.examples) > 0)
        lines += [f"  Next: {item.command}", ""] if item.command else [""]
    lines += [f"And {len(items) - _ITEMS:,} more. See: archops status"] * (len(items) > _ITEMS)
    return printable(f"archops {archive}: {items[0].message[:150]}{more}"), "\n".join(map(printable, lines))


def _url(contact: Contact) -> str:
    if contact.url_file:
        try:
            return Path(contact.url_file).read_text("utf-8-sig").strip()
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", "it is not UTF-8")
            raise Undelivered(f"{contact.url_file} cannot be read: {cause}") from None
    if not (url := contact.url or os.environ.get(contact.url_env or "")):
        raise Undelivered(f"the variable {contact.url_env} is not set")
    return url


def notifier(contact: Contact) -> Any:
    """Apprise, set up for a contact that has a URL. It sends nothing yet."""
    try:
        found = extras.require("apprise", "alerts").Apprise()
    except Refused as error:
        raise Undelivered(str(error)) from None
    if not found.add(_url(contact)):
        raise Undelivered("Apprise does not understand its URL")
    return found


def _notify(contact: Contact, subject: str, body: str, trouble: bool, timeout: float) -> None:
    result = notifier(contact).notify(
        body, subject, "failure" if trouble else "info", body_format="text", timeout=timeout
    )
    if not result:
        said = [str(entry.message) for entry in result.logs()]
        raise Undelivered(
            said[-1].replace(_url(contact), "its URL").rstrip(".") if said else "the service refused it"
        )


async def _run(command: Sequence[str], message: dict[str, Any]) -> None:
    environment = {
        **os.environ,
        "ARCHOPS_SUBJECT": message["subject"],
        "ARCHOPS_BODY": message["body"][:30_000],
    }
    try:
        process = await anyio.open_process(command, stdout=subprocess.DEVNULL, stderr=None, env=environment)
    except OSError as error:
        raise Undelivered(f"{command[0]} cannot be run: {error.strerror}") from None
    async with process:
        assert process.stdin
        try:
            await process.stdin.send(json.dumps(message).encode() + b"\n")
            await process.stdin.aclose()
        except (OSError, anyio.BrokenResourceError):
            pass  # it may have all it needs in its environment
        if code := await process.wait():
            raise Undelivered(f"{command[0]} exited with {code}")


async def deliver(contact: Contact, archive: str, items: Sequence[Item], timeout: float) -> None:
    """Raise `Undelivered` unless the message was taken. No shell ever sees it."""
    subject, body = compose(archive, items)
    with anyio.move_on_after(timeout):
        if contact.command:
            alerts = [dataclasses.asdict(item) for item in items]
            await _run(
                contact.command, {"archive": archive, "subject": subject, "body": body, "alerts": alerts}
            )
        else:
            trouble = any(item.about not in ("campaign", "test") for item in items)
            await anyio.to_thread.run_sync(
                _notify, contact, subject, body, trouble, timeout, abandon_on_cancel=True
            )
        return
    raise Undelivered(f"no answer within {timeout:g} s")
