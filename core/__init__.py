"""The engine. The names exported here are public; see docs/python.md. All else may change."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from archops.core.errors import ArchopsError, Refused
from archops.core.results import (
    Alert,
    AuditResult,
    Event,
    IngestResult,
    Job,
    JobResult,
    Leftovers,
    MigrateResult,
    MigrationPlan,
    Problem,
    RepairResult,
    ReplicateResult,
    RestoreResult,
    Status,
    StoreStatus,
)

if TYPE_CHECKING:
    from archops.core.archive import Archive

__all__ = [
    "Alert",
    "Archive",
    "ArchopsError",
    "AuditResult",
    "Event",
    "IngestResult",
    "Job",
    "JobResult",
    "Leftovers",
    "MigrateResult",
    "MigrationPlan",
    "Problem",
    "Refused",
    "RepairResult",
    "ReplicateResult",
    "RestoreResult",
    "Status",
    "StoreStatus",
]


def __getattr__(name: str) -> Any:
    if name == "Archive":  # loads SQLModel, which `archops --help` must not wait for
        return import_module("archops.core.archive").Archive
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
