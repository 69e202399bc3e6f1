"""Opens a command store: by its preset, or with the operator's own programs."""

import re

from archops.storage.command import own
from archops.storage.command.hpss import HpssStore
from archops.storage.command.irods import IrodsStore
from archops.storage.command.rclone import RcloneStore
from archops.storage.command.site import SiteStore
from archops.storage.contract import Spec, Store
from archops.storage.errors import StoreError
from archops.storage.hsm import tapes
from archops.storage.hsm.store import Tiered
from archops.storage.options import Options, without_secrets

_PRESETS = {"hpss": ("program", *tapes.OPTIONS), "irods": (), "rclone": ("program",)}
"""With the options of each."""


def open_store(spec: Spec) -> Store:
    every = Options(spec, "a command store", ("preset", "program", *own.OPTIONS, *tapes.OPTIONS))
    preset = every.choice("preset", list(_PRESETS))
    kind = f"the preset {preset}" if preset else "a command store with no preset"
    options = Options(spec, kind, ("preset", *_PRESETS.get(preset or "", (*own.OPTIONS, *tapes.OPTIONS))))
    if {".", ".."} & set(without_secrets("the location", spec.location).split("/")):
        raise StoreError("the location must have no . or .. in it")
    path = re.sub(r"^\w+://[^/]*", "", spec.location)  # a label, which tells it from a directory of that name
    waits, library = tapes.Waits.of(options, spec.timeout), None
    store: SiteStore
    if preset == "hpss":
        store = HpssStore(spec, path, options.command("program") or ["hsi"])
        library = store.tapes(waits)
    elif preset == "irods":
        store = IrodsStore(spec, path)
    elif preset == "rclone":
        store = RcloneStore(spec, options.command("program") or ["rclone"])
    else:
        store = own.OwnStore(spec, options)
    behind = tapes.configured(options, waits, library)
    return Tiered(store, store.root, behind, tapes.library(options)) if behind else store
