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
    VerifyResult,
)

if TYPE_CHECKING:
    from archops.core.archive import Archive
    from archops.core.exchange.verify import verify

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
    "VerifyResult",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name == "Archive":  # loads SQLModel, which `archops --help` must not wait for
        return import_module("archops.core.archive").Archive
    if name == "verify":
        return import_module("archops.core.exchange.verify").verify
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
