"""Adding, configuring and testing stores."""

import os
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path

import anyio

from archops.config import document, files
from archops.config.document import ConfigError
from archops.config.schema import COMMAND, StoreSettings, check_name
from archops.core import proofs
from archops.core.engine import Engine
from archops.core.errors import Refused, StoreUnreachable
from archops.core.estate import Estate, StoreView
from archops.storage import conformance
from archops.storage.chunked.recipe import place_of
from archops.storage.conformance import Check
from archops.storage.contract import Content, Key, Spec, Store
from archops.storage.errors import NotFound, StoreError, Unreachable
from archops.storage.layout import CHUNKED, MARKER, Marker, partial_key
from archops.storage.local.media import on_one_spindle
from archops.storage.local.mounts import overlap, store_around, whereabouts
from archops.storage.names import printable
from archops.storage.options import without_secrets
from archops.storage.registry import type_of

_PATIENCE = 20.0
"""Seconds to wait for another store's directory, which may be on a dead mount."""


async def _overlapping(settings: StoreSettings, others: Sequence[StoreView]) -> StoreView | None:
    location = settings.location
    for other in others:
        theirs = other.settings.location
        if settings.options.get("endpoint") != other.settings.options.get("endpoint"):
            continue  # two providers may each have a bucket of this name
        if location.startswith("/") and theirs.startswith("/"):
            with anyio.move_on_after(_PATIENCE):
                if await anyio.to_thread.run_sync(overlap, location, theirs, abandon_on_cancel=True):
                    return other
        elif theirs and any(
            f"{a.rstrip('/')}/".startswith(f"{b.rstrip('/')}/")
            for a, b in ((location, theirs), (theirs, location))
        ):
            return other
    return None


async def must_be_apart(view: StoreView, others: Sequence[StoreView]) -> None:
    """Refuse stores that are one place, or lie inside one another (safety rule 2)."""
    if other := await _overlapping(view.settings, [each for each in others if each.id != view.id]):
        raise Refused(
            f'stores "{view.name}" and "{other.name}" are the same place, or one lies inside the other.\n'
            "Nothing was changed: a copy is never its own backup."
        )


def fields_of(settings: Mapping[str, str]) -> dict[str, str | None]:
    """Keys that every store has stand at the top of its file; the rest are its back end's options."""
    fields: dict[str, str | None] = {}
    for key, value in settings.items():
        if key in ("id", "format", "folds_case"):
            raise Refused(f"a store's {key} is set by archops alone.")
        general = key.partition(".")[0] in StoreSettings.model_fields
        fields[key if general else f"options.{key}"] = value or None
    return fields


def checked(fields: Mapping[str, object], before: str = "") -> tuple[str, StoreSettings]:
    try:
        text = files.store_text(fields, before)
        return text, document.parse(text, StoreSettings, "the store's settings")
    except ConfigError as error:
        raise Refused(f"{str(error).rstrip('.')}.".replace("?.", "?")) from None


def location_of(given: str, store_type: str | None = None) -> str:
    try:
        without_secrets("a store's location", given if "://" in given or store_type == COMMAND else "")
    except StoreError as error:
        raise Refused(f"{error}.") from None
    if not given or not given.isprintable():
        raise Refused(
            f'"{printable(given)}" cannot be a store\'s location. Give a directory or a URL, in plain text.'
        )
    return given if "://" in given or store_type == COMMAND else os.path.abspath(os.path.expanduser(given))


@asynccontextmanager
async def _opened(engine: Engine, name: str, settings: StoreSettings, marked: bool) -> AsyncIterator[Store]:
    spec = Spec(name, settings.location, settings.id if marked else None, settings.timeout, settings.options)
    try:
        store = engine.around.open_store(settings.type or type_of(settings.location), spec)
    except StoreError as error:
        keys = ", ".join(
            key for key in StoreSettings.model_fields if key not in ("id", "format", "folds_case", "options")
        )
        raise Refused(
            f"{error}." + (f" Every store has: {keys}." if "option" in str(error) else "")
        ) from None
    try:
        yield store
    finally:
        await store.close()


@asynccontextmanager
async def scratch(engine: Engine) -> AsyncIterator[str]:
    """A holder for writes among a store's partial ones, which no job sweeps away meanwhile."""
    engine.presence.enter(holder := engine.new_holder())
    try:
        yield holder
    finally:
        engine.presence.leave(holder)


def _prepare_directory(engine: Engine, location: str) -> None:
    root = Path(os.path.realpath(location))
    if root == Path(os.path.realpath(engine.directory)):
        raise Refused(f"{location} is the archive's own directory. Give the store a directory of its own.")
    if above := store_around(root):
        raise Refused(f"{location} lies inside the store at {above}, and a copy is never its own backup.")
    if not root.is_dir():
        try:
            root.mkdir()  # only the last part: a missing parent is more often an unmounted volume
        except FileExistsError:
            raise Refused(f"{location} is not a directory.") from None
        except OSError as error:
            raise Refused(f"cannot make {location}: {error.strerror}. Is the volume mounted?") from None


async def add(
    engine: Engine, name: str, location: str, site: str | None, settings: Mapping[str, str]
) -> list[str]:
    """Probe a place, mark it and configure it as a store. Give any warnings."""
    engine.must_be_writable()
    await engine.refresh()
    try:
        name = check_name(name)
    except ValueError as error:
        raise Refused(f"{error}.") from None
    estate = await engine.estate()
    if any(view.name == name for view in estate.stores.values()):
        raise Refused(f'there is a store "{name}" already. Choose another name.')
    location = location_of(location, settings.get("type"))
    fields: dict[str, object] = {
        "format": 1,
        "id": engine.around.new_id(),
        "location": location,
        "site": site or name,
        **fields_of(settings),
    }
    _, wanted = checked(fields)
    if other := await _overlapping(wanted, estate.present()):
        raise Refused(
            f'{location} is the same place as store "{other.name}", or one lies inside the other.\n'
            "Nothing was changed: a copy is never its own backup."
        )
    async with _opened(engine, name, wanted, marked=False) as store:
        if wanted.directory:
            await anyio.to_thread.run_sync(_prepare_directory, engine, wanted.location)
            if "concurrency" not in fields and await anyio.to_thread.run_sync(has_one_head, wanted):
                fields["concurrency"] = 1
        try:
            fields |= await _mark(
                engine,
                estate,
                store,
                wanted,
                Marker(wanted.id, engine.config.archive.id, name, bool(store.sharing)),
            )
        except StoreError as error:
            raise Refused(
                f"cannot write a store marker in {location}: {error}.\n"
                "No store was added. Even a read-only store needs its marker written once."
            ) from None
        try:
            cautions = list(await store.cautions())
        except StoreError as error:
            cautions = [f"what it guarantees could not be found out: {error}"]
    _write(engine, name, checked(fields)[0])
    await engine.refresh()
    estate = await engine.estate()
    await engine.probe(estate.store(name))
    return cautions + await anyio.to_thread.run_sync(warnings, estate.store(name), estate.present())


async def _seen_above(engine: Engine, store: Store, settings: StoreSettings, key: Key) -> str | None:
    """The place above a store that has `key`, which may be reached by another protocol (safety rule 2)."""

    def on_this_machine() -> str | None:
        folders = Path(os.path.realpath(settings.location)).parents
        return next((str(each) for each in folders if os.path.lexists(each / key.decode())), None)

    if settings.directory:
        return await anyio.to_thread.run_sync(on_this_machine, abandon_on_cancel=True)
    for location in await store.enclosing_locations():
        with suppress(StoreError, Refused):  # an account often may not look above its own directory
            outer = settings.model_copy(update={"location": location})
            async with _opened(engine, store.spec.name, outer, marked=False) as above:
                if await above.exists(key):
                    return location
    return None


async def _enclosed(engine: Engine, estate: Estate, settings: StoreSettings, nonce: Key) -> StoreView | None:
    """The store that lies below the new one, in which `nonce` was written."""
    for other in estate.present():
        if not (settings.directory and other.settings.directory):  # those were compared by their paths
            with anyio.move_on_after(_PATIENCE), suppress(StoreError):
                if await _seen_above(engine, engine.store(other), other.settings, nonce):
                    return other
    return None


async def _mark(
    engine: Engine, estate: Estate, store: Store, settings: StoreSettings, marker: Marker
) -> dict[str, object]:
    """Write the marker, and give what was learnt about the store."""
    with suppress(NotFound):
        try:
            found = Marker.decode(await (await store.get(MARKER)).read())
        except ValueError as error:
            raise Refused(f"{store.spec.location} has {error}, and was left alone.") from None
        if (found.archive, found.chunked) != (marker.archive, marker.chunked) or any(
            v.settings.id == found.store for v in estate.stores.values()
        ):
            whose = "this archive" if found.archive == marker.archive else "another archive"
            raise Refused(
                f'{store.spec.location} is already the store "{printable(found.name)}" of {whose}.\n'
                f"Nothing was changed. If that store is no longer in use, remove {MARKER.decode()} there first."
            )
        marker = replace(marker, store=found.store)  # left by a `store add` that was cut off
    if not settings.directory and (outer := await _seen_above(engine, store, settings, MARKER)):
        raise Refused(
            f"{settings.location} lies inside the store at {outer}, and a copy is never its own backup."
        )
    async with scratch(engine) as holder:
        key = partial_key(holder, 0, 0) + b"a"
        await store.save(key, Content.of(b"a"))
        folds = await store.exists(key[:-1] + b"A") is not None
        inner = await _enclosed(engine, estate, settings, place_of(key) if store.sharing else key)
        await proofs.discard(store, [key])
    if inner:
        raise Refused(
            f'store "{inner.name}" lies inside {settings.location}, and a copy is never its own backup.'
        )
    if await store.exists(MARKER) is None:
        await store.save(MARKER, Content.of(marker.encode()))
    return {"id": marker.store, **({"folds_case": True} if folds else {})}


def _write(engine: Engine, name: str, text: str) -> None:
    try:
        files.write(path := files.store_file(engine.directory, name), text)
    except OSError as error:
        raise Refused(f"cannot write {path}: {error.strerror}. Check the disk and its permissions.") from None


def has_one_head(settings: StoreSettings) -> bool:
    """Whether two batches at a time would make its medium seek to and fro."""
    return settings.options.get("preset") == "ltfs" or on_one_spindle(settings.location)


def warnings(view: StoreView, others: Sequence[StoreView]) -> list[str]:
    def disk(store: StoreView) -> str | None:
        where = store.settings.directory
        return whereabouts(where, resolve=store is view).device if where else None

    return [
        f'it is on the same file system as "{other.name}", so one disk failure takes both'
        for other in others
        if other.id != view.id and disk(view) and disk(other) == disk(view)
    ]


async def configure(engine: Engine, name: str, settings: Mapping[str, str]) -> None:
    """Change keys in a store's file; an empty value removes one."""
    engine.must_be_writable()
    estate = await engine.estate()
    view, fields = estate.store(name), fields_of(settings)
    if "location" in fields:
        fields["location"] = location_of(settings["location"], settings.get("type", view.settings.type))
    try:
        text, wanted = checked(fields, document.read_text(files.store_file(engine.directory, name)))
    except ConfigError as error:
        raise Refused(str(error)) from None
    async with _opened(engine, name, wanted, marked=True) as store:
        if wanted.location != view.settings.location:
            await must_be_apart(replace(view, settings=wanted), estate.present())
            try:
                await store.probe()
            except Unreachable as error:
                raise Refused(
                    f'that is not store "{name}": {error}. Its location was left as it was.'
                ) from None
        if (wanted.type == CHUNKED) != (view.settings.type == CHUNKED):
            try:
                await store.probe()
            except Unreachable as error:
                raise Refused(
                    f'store "{name}" cannot change its type: {error}.\n'
                    "Nothing was changed. Add a new store of that type, and migrate to it."
                ) from None
    _write(engine, name, text)
    await engine.refresh()
    changes = ", ".join(f"{key}={value}" for key, value in settings.items())
    await engine.write(lambda tx: tx.event("store", f"set {printable(changes)}", store_id=view.id))


async def test(engine: Engine, name: str) -> list[Check]:
    """Run the contract's checks on a store, in a scratch directory of its own."""
    view = (await engine.estate()).store(name)
    if isinstance(answer := await engine.probe(view), Unreachable):
        raise StoreUnreachable(name, str(answer))
    checks = [Check("the marker is this store's", "passed")]
    if view.settings.read_only or engine.read_only:
        return checks + [Check(each, "skipped", "read-only") for each in conformance.CHECKS]
    async with scratch(engine) as holder:
        return checks + [
            await conformance.run_check(engine.store(view), each, holder) for each in conformance.CHECKS
        ]
