"""The settings that manifests carry, so that a rebuild gives back the policy with the files.

A store's `options` and the alerts stay out: they can name commands, and nothing that is read
from a store may ever be run.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from archops.config.levels import exact_duration
from archops.core.catalogue import outward as o
from archops.core.catalogue.transaction import Tx
from archops.core.estate import StoreView

_DURATIONS = ("every", "after", "timeout")
_STORE = {
    "id",
    "location",
    "type",
    "site",
    "domains",
    "read_only",
    "cold",
    "folds_case",
    "concurrency",
    "timeout",
}


def _as_written(values: Mapping[str, Any]) -> dict[str, Any]:
    """In the form that a YAML file has."""
    found: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            found[key] = _as_written(value)
        elif isinstance(value, int | float) and key in _DURATIONS:
            found[key] = exact_duration(value)
        elif value is not None and value != ():
            found[key] = list(value) if isinstance(value, tuple) else value
    return found


def _store(view: StoreView, holds: bool) -> dict[str, Any]:
    s = view.settings
    settings: dict[str, Any] = {"id": s.id}
    if view.configured:
        limits = {"reserve": f"{s.reserve}B", "bwlimit": s.bwlimit and f"{s.bwlimit}B/s"}
        windows = tuple(window.text for window in s.windows)
        settings = _as_written({**s.model_dump(include=_STORE), **limits, "windows": windows})
    return {
        "name": view.name, "mode": view.mode.value, "suspect": view.suspect, "holds": holds, "settings": settings,
    }  # fmt: skip


class Description:
    def __init__(self, tx: Tx, holding: set[int]) -> None:
        """`holding` has the stores with any copy."""
        estate, self._covers = tx.estate, defaultdict(list)
        for collection_id, store_id in tx.rows(o.cover.select().order_by(o.cover.c.collection_id)):
            self._covers[store_id].append(collection_id)
        bags = defaultdict(list)
        for row in tx.rows(o.bag_info.select().order_by(o.bag_info.c.id)):
            bags[row.collection_id].append(row.fields)
        policy = tx.config.archive.model_dump(include={"name", "levels", "sites", "suspect", "backups"})
        self.general = {
            "settings": _as_written(policy),
            "stores": [_store(view, view.id in holding) for view in estate.stores.values()],
        }
        self.collections = {
            c.id: {"name": c.name, "owner": c.owner, "level": c.level_name, "archivable": c.archivable,
                   "bag_info": bags[c.id]}
            for c in estate.collections.values()
        }  # fmt: skip
        self.backups: dict[int, list[str]] = defaultdict(list)
        for row in tx.rows(o.backup.select().order_by(o.backup.c.id)):
            self.backups[row.store_id].append(row.key.decode())

    def covered(self, store_id: int) -> list[int]:
        return self._covers[store_id]

    def digest(self, store_id: int) -> str:
        mine = [self.general, [self.collections[c] for c in self.covered(store_id)], self.backups[store_id]]
        return hashlib.sha256(json.dumps(mine).encode()).hexdigest()[:32]
