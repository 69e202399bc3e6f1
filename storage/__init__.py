"""The store contract. The names exported here are public; see docs/python.md."""

from archops.storage.contract import Ability, Content, Entry, Info, Key, Kind, Reading, Space, Spec, Store
from archops.storage.errors import (
    BadName,
    Changed,
    Full,
    NotFound,
    ReadOnly,
    StoreError,
    Taken,
    Unreachable,
    Unreadable,
)

__all__ = [
    "Ability",
    "BadName",
    "Changed",
    "Content",
    "Entry",
    "Full",
    "Info",
    "Key",
    "Kind",
    "NotFound",
    "ReadOnly",
    "Reading",
    "Space",
    "Spec",
    "Store",
    "StoreError",
    "Taken",
    "Unreachable",
    "Unreadable",
]
