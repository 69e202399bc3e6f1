"""Finds the back end for a store, among the `archops.stores` entry points."""

import re

from archops.storage.contract import Spec, Store
from archops.storage.errors import StoreError
from archops.storage.local.store import LocalStore

LOCAL = "local"


def type_of(location: str) -> str:
    """The type that a location implies: its URL scheme up to any `+`, else a directory."""
    scheme = re.match(r"([a-z][a-z0-9]*)(\+[a-z]+)?://", location)
    return scheme[1] if scheme else LOCAL


def open_store(store_type: str, spec: Spec) -> Store:
    """Make a back end, without touching the store. Raise `StoreError` for an unknown type."""
    if store_type == LOCAL:  # reading the entry points costs more than a small audit
        return LocalStore(spec)
    from importlib.metadata import entry_points

    known = entry_points(group="archops.stores")
    if store_type not in known.names:
        raise StoreError(f'no back end for type "{store_type}"; installed: {", ".join(sorted(known.names))}')
    entry = known[store_type]
    try:
        back_end = entry.load()
    except ImportError as error:
        name = "peers" if store_type == "archops" else store_type
        package = f"{entry.dist.name}[{name}]" if entry.dist else name
        extra = entry.dist and name in (entry.dist.metadata.get_all("Provides-Extra") or ())
        cure = f"Install it with: pip install '{package}'" if extra else "Install its plug-in again"
        raise StoreError(f'the back end for type "{store_type}" needs {error.name}. {cure}') from None
    store: Store = back_end(spec)
    return store
