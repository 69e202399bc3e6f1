"""Opens the stores that a rebuild was given, and makes sure that they belong together."""

from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from typing import Any

from archops.config import document, files
from archops.config.document import ConfigError
from archops.config.schema import StoreSettings
from archops.core import stores
from archops.core.errors import Refused
from archops.core.estate import Mode
from archops.core.recovery.testimony import Testimony, Witness
from archops.core.surroundings import Surroundings
from archops.storage.contract import Spec
from archops.storage.errors import NotFound, StoreError
from archops.storage.layout import CHUNKED, MARKER, Marker
from archops.storage.names import printable
from archops.storage.registry import type_of
from archops.storage.wrappers import ReadOnlyStore, Retrying

Place = tuple[StoreSettings, dict[str, Any]]
"""What to open, and the fields of its file that are not to come from the manifests."""


def places(locations: Sequence[str], settings: Mapping[str, str]) -> list[Place]:
    """A key of `settings` is for all locations; `2:KEY` is for the second alone."""
    found = []
    for key in settings:
        which, colon, _ = key.partition(":")
        if colon and not (which.isdecimal() and 1 <= int(which) <= len(locations)):
            raise Refused(f'"{printable(key)}" names no location. Write it like 2:KEY=VALUE for the second.')
    for number, location in enumerate(locations, 1):
        own = {key.removeprefix(f"{number}:"): value for key, value in settings.items()}
        given: dict[str, Any] = {"location": stores.location_of(location, own.get("type"))}
        given |= stores.fields_of({key: value for key, value in own.items() if ":" not in key})
        found.append((stores.checked({"id": "unknown", "site": "unknown", **given})[1], given))
    return found


def _opened(
    settings: StoreSettings, given: dict[str, Any], around: Surroundings, stack: AsyncExitStack
) -> Witness:
    where = printable(settings.location)
    spec = Spec(where, settings.location, None, settings.timeout, settings.options)
    try:
        opened = around.open_store(settings.type or type_of(settings.location), spec)
    except StoreError as error:
        raise Refused(f"{where}: {error}.") from None
    stack.push_async_callback(opened.close)
    return Witness(where, ReadOnlyStore(Retrying(opened, around.clock)), settings, given)


async def hear(
    wanted: Sequence[Place], around: Surroundings, testimony: Testimony, stack: AsyncExitStack
) -> list[str]:
    """Read each store's marker and manifests, through a wrapper that lets nothing be written. Give warnings."""
    left_out = []
    for settings, given in wanted:
        witness = _opened(settings, given, around, stack)
        where = witness.location
        try:
            marker = Marker.decode(await (await witness.store.get(MARKER)).read())
            if marker.chunked and not settings.type:
                chunked = {"type": CHUNKED}
                witness = _opened(settings.model_copy(update=chunked), given | chunked, around, stack)
            witness.uid, witness.archive, witness.name = marker.store, marker.archive, marker.name
        except (StoreError, ValueError) as error:
            witness.marked, why = (
                False,
                "it has no store marker" if isinstance(error, NotFound) else str(error),
            )
        await testimony.hear(witness)
        if not witness.uid:
            testimony.witnesses.pop()
            left_out.append((settings.id, f"{where} was left out: {why}"))
    _must_belong_together(testimony.witnesses, [warning for _, warning in left_out])
    testimony.conclude()
    retired = {
        each["settings"]["id"] for each in testimony.newest.get("stores", ()) if each["mode"] == Mode.RETIRED
    }
    return [warning for uid, warning in left_out if uid not in retired]


def _must_belong_together(witnesses: Sequence[Witness], warnings: Sequence[str]) -> None:
    if not witnesses:
        raise Refused(
            "\n".join(["no store was found.", *(f"{w}." for w in warnings), "Are the volumes mounted?"])
        )
    for n, witness in enumerate(witnesses):
        for other in witnesses[:n]:
            if other.archive != witness.archive:
                raise Refused(f"{other.location} and {witness.location} are stores of different archives.")
            if other.uid == witness.uid:
                raise Refused(
                    f"{other.location} and {witness.location} are the same store, and a copy is never its own backup."
                )


def store_file(witness: Witness, told: Mapping[str, Any]) -> str:
    """The text of a store's file: what the manifests `told`, under what the operator gave."""
    kind = told.get("type") or type_of(told.get("location", witness.settings.location))
    if told.get("type") and kind != (witness.settings.type or type_of(witness.settings.location)):
        raise Refused(
            f'the store at {witness.location} is of the type "{printable(kind)}", whose options no manifest holds.\n'
            f"Give them as for `store add`, like: --set 1:type={printable(kind)} --set 1:KEY=VALUE"
        )
    kept = {
        key: value for key, value in told.items() if key in StoreSettings.model_fields and key != "options"
    }
    usual = {key: StoreSettings.model_fields[key].default for key in kept} | {
        "reserve": "0B",
        "timeout": "5min",
    }
    fields = {"format": 1, "id": witness.uid, "location": witness.settings.location, "site": witness.name}
    fields |= {
        key: value for key, value in kept.items() if key not in ("id", "location") and value != usual[key]
    }
    try:
        text = files.store_text(fields | witness.given)
        document.parse(text, StoreSettings, f"the settings of {witness.location}")
    except ConfigError as error:
        raise Refused(str(error)) from None
    return text
