"""What `Archive` returns. Later releases may add fields, and will remove none."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

LISTED = 1000
"""The most entries that a result lists; `X_omitted` counts the rest."""
MOUNTS, MOUNTS_PLANNED = "mounts", "mounts planned"
"""Among a job's steps."""


DAMAGED_ON_ARRIVAL = ("suspected_rot", "mismatched", "missing", "invalid")
"""The counts that make the exit code of an ingest or an adoption 1."""


@dataclass(frozen=True, kw_only=True)
class Problem:
    """One file or copy that a job could not leave in order."""

    collection: str | None
    path: bytes
    store: str | None
    verdict: str
    """`corrupt`, `missing`, `unchecked`, `failed`, `blocked`, `lost`, `below_level`, `skipped`,
    `unknown`, `extra` or `invalid`."""
    reason: str


@dataclass(frozen=True, kw_only=True)
class JobResult:
    job: int
    kind: str
    state: str
    exit_code: int
    bytes: int = 0
    notes: tuple[str, ...] = ()
    problems: tuple[Problem, ...] = ()
    problems_omitted: int = 0
    mounts: int = 0
    mounts_planned: int = 0


@dataclass(frozen=True, kw_only=True)
class IngestResult(JobResult):
    """Of `ingest` and `adopt`; counts files. `suspected_rot` and `mismatched` are parts of `failed`."""

    added: int = 0
    unchanged: int = 0
    failed: int = 0
    suspected_rot: int = 0
    below_level: int = 0
    skipped: tuple[Problem, ...] = ()
    skipped_omitted: int = 0
    verified: int = 0
    """Those that bore out the digests of a manifest or a bag."""
    mismatched: int = 0
    """Those that did not, and were left out."""
    missing: int = 0
    """Listed, but not there."""
    invalid: int = 0
    """The faults of a bag, other than in its files' bytes."""


@dataclass(frozen=True, kw_only=True)
class VerifyResult:
    """Of `verify`; counts files. `invalid` counts a bag's other faults."""

    format: str
    exit_code: int
    ok: int = 0
    corrupt: int = 0
    missing: int = 0
    extra: int = 0
    unchecked: int = 0
    invalid: int = 0
    warnings: tuple[str, ...] = ()
    problems: tuple[Problem, ...] = ()
    problems_omitted: int = 0


@dataclass(frozen=True, kw_only=True)
class AuditResult(JobResult):
    """Counts copies. `checked` is `ok` + `corrupt` + `missing`."""

    checked: int = 0
    ok: int = 0
    corrupt: int = 0
    missing: int = 0
    unchecked: int = 0
    remaining: int = 0
    unknown: tuple[Problem, ...] = ()
    unknown_omitted: int = 0


@dataclass(frozen=True, kw_only=True)
class RepairResult(JobResult):
    """Counts copies, except `lost`, which counts files."""

    repaired: int = 0
    failed: int = 0
    blocked: int = 0
    lost: int = 0


@dataclass(frozen=True, kw_only=True)
class ReplicateResult(JobResult):
    copied: int = 0
    failed: int = 0


@dataclass(frozen=True, kw_only=True)
class TrimResult(JobResult):
    trimmed: int = 0
    failed: int = 0
    blocked: int = 0


@dataclass(frozen=True, kw_only=True)
class PurgeResult(JobResult):
    """Counts versions."""

    purged: int = 0
    failed: int = 0


@dataclass(frozen=True, kw_only=True)
class Leftovers:
    """All that a store still holds, by kind. `unlisted` says why the count is incomplete."""

    copies: int = 0
    unknown: int = 0
    quarantined: int = 0
    partial: int = 0
    links: int = 0
    bytes: int = 0
    unlisted: str | None = None


@dataclass(frozen=True, kw_only=True)
class MigrateResult(JobResult):
    """Counts copies. `copied` are those whose source was kept on request."""

    moved: int = 0
    copied: int = 0
    failed: int = 0
    blocked: int = 0
    left: Leftovers | None = None
    unknown: tuple[Problem, ...] = ()
    unknown_omitted: int = 0


@dataclass(frozen=True, kw_only=True)
class RestoreResult(JobResult):
    restored: int = 0
    failed: int = 0


@dataclass(frozen=True, kw_only=True)
class MigrationPlan:
    source: str
    target: str | None
    copies: int
    bytes: int
    bytes_to_write: int
    target_free: int | None
    fits: bool
    blocked: int
    reasons: Mapping[str, int]
    """Why copies will stay on the source, and how many for each reason."""
    bytes_read_out: Mapping[str, int] = field(default_factory=dict)
    """By store: the least that will cross a network from there, the read-back of new copies included."""


@dataclass(frozen=True, kw_only=True)
class Job:
    id: int
    kind: str
    title: str
    state: str
    """`queued`, `running`, `paused`, `waiting`, `holding`, `interrupted`; at the end `done`,
    `failed` or `cancelled`."""
    actor: str
    priority: int
    created_at: float
    started_at: float | None
    finished_at: float | None
    not_before: float | None
    items: int
    items_done: int
    bytes: int
    bytes_done: int
    planned: bool
    """False while the totals still grow."""
    rate: float
    waits_for: str | None
    bwlimit: int | None
    concurrency: int | None
    exit_code: int | None
    counts: Mapping[str, int] = field(default_factory=dict)
    steps: Mapping[str, int] = field(default_factory=dict)
    params: Mapping[str, Any] = field(default_factory=dict)

    @property
    def mounts(self) -> tuple[int, int]:
        """Of tape volumes: those made, and those planned."""
        return self.steps.get(MOUNTS, 0), self.steps.get(MOUNTS_PLANNED, 0)

    @property
    def ended(self) -> bool:
        return self.state in ("done", "failed", "cancelled")

    @property
    def fraction(self) -> float:
        if self.bytes:
            return min(self.bytes_done / self.bytes, 1.0)
        return self.items_done / self.items if self.items else float(self.state == "done")

    @property
    def seconds_left(self) -> float | None:
        known = self.state == "running" and self.planned and self.rate > 0
        return max(self.bytes - self.bytes_done, 0) / self.rate if known else None


@dataclass(frozen=True, kw_only=True)
class Event:
    id: int
    at: float
    actor: str
    kind: str
    severity: str
    """`info`, `warning` or `error`."""
    message: str
    job: int | None
    store: str | None
    collection: str | None
    path: bytes | None


@dataclass(frozen=True, kw_only=True)
class StoreStatus:
    name: str
    state: str
    """`online`, `unreachable`, `suspect`, `offline`, `draining`, `lost` or `retired`."""
    site: str
    location: str
    copies: int
    bytes: int
    bad: int
    """Copies that are corrupt, missing or persistently unreadable."""
    audited: float
    """The share of its copies that were read within their level's audit interval."""
    overdue: bool
    """Whether some copy's audit is a whole cycle late."""
    total: int | None
    free: int | None
    reason: str | None
    since: float | None


@dataclass(frozen=True, kw_only=True)
class Alert:
    severity: str
    message: str
    command: str | None = None
    """What to run about it."""


@dataclass(frozen=True, kw_only=True)
class Status:
    name: str
    files: int
    bytes: int
    healthy: int
    at_risk: int
    lost: int
    stores: tuple[StoreStatus, ...]
    alerts: tuple[Alert, ...]
    exit_code: int
