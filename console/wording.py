"""Results and plans in sentences, for the command line and the console alike."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from archops.config.units import counted, format_size
from archops.core import results
from archops.core.results import Event, Job, JobResult, Leftovers, MigrationPlan, Problem
from archops.storage.names import printable

if TYPE_CHECKING:
    from archops.core.audit_plan import Effort


def place(about: Problem | Event) -> str:
    """`collection/path`, as far as either is known."""
    parts = [os.fsencode(about.collection or ""), about.path or b""]
    return printable(b"/".join(filter(None, parts)))


def listed(r: JobResult) -> list[Problem]:
    """All that a result lists, of whatever kind."""
    return [*r.problems, *getattr(r, "skipped", ()), *getattr(r, "unknown", ())]


def omitted(r: JobResult) -> int:
    return sum(getattr(r, f"{name}_omitted", 0) for name in ("problems", "skipped", "unknown"))


def _some(**counts: int) -> str:
    return "".join(f", {count:,} {name.replace('_', ' ')}" for name, count in counts.items() if count)


def headline(r: JobResult) -> str:
    match r:
        case results.IngestResult():
            more = _some(
                matched_the_manifest=r.verified, failed=r.failed, missing=r.missing, invalid=r.invalid,
                below_their_level=r.below_level, skipped=len(r.skipped) + r.skipped_omitted,
            )  # fmt: skip
            return f"{counted(r.added, 'file')} added, {r.unchanged:,} unchanged{more}"
        case results.AuditResult():
            found = f"{r.ok:,} ok, {r.corrupt:,} corrupt, {r.missing:,} missing"
            more = _some(
                unchecked=r.unchecked, still_due=r.remaining, unknown=len(r.unknown) + r.unknown_omitted
            )
            return f"{counted(r.checked, 'copy')} checked: {found}{more}"
        case results.RepairResult():
            lost = f", {counted(r.lost, 'file')} lost" if r.lost else ""
            return f"{counted(r.repaired, 'copy')} repaired{_some(failed=r.failed, blocked=r.blocked)}{lost}"
        case results.ReplicateResult():
            return f"{counted(r.copied, 'copy')} made{_some(failed=r.failed)}"
        case results.TrimResult():
            return f"{counted(r.trimmed, 'copy')} trimmed{_some(failed=r.failed, blocked=r.blocked)}"
        case results.PurgeResult():
            return f"{counted(r.purged, 'version')} purged{_some(failed=r.failed)}"
        case results.MigrateResult():
            done = f"{counted(r.copied, 'copy')} made" if r.copied else f"{counted(r.moved, 'copy')} moved"
            return done + _some(failed=r.failed, blocked=r.blocked)
        case results.RestoreResult():
            return f"{counted(r.restored, 'file')} restored{_some(failed=r.failed)}"
    return r.state


def leftovers(left: Leftovers) -> str:
    kinds = {
        "copy": left.copies, "unknown file": left.unknown, "quarantined file": left.quarantined,
        "partial write": left.partial, "link": left.links,
    }  # fmt: skip
    parts = ", ".join(counted(count, noun) for noun, count in kinds.items() if count)
    found = f"{parts} ({format_size(left.bytes)})" if parts else "nothing"
    if left.unlisted:
        return f"Not all that is left on the source could be listed ({left.unlisted}). Seen: {found}."
    return f"Left on the source: {found}."


def closing(r: JobResult) -> Iterator[str]:
    """What follows a result's headline: remarks, and the next step."""
    yield from (f"{note[:1].upper()}{note[1:].rstrip('.')}." for note in r.notes)
    if r.mounts or r.mounts_planned:
        yield f"Tape mounts: {r.mounts:,} made, {r.mounts_planned:,} planned."
    if isinstance(r, results.MigrateResult) and r.left:
        yield leftovers(r.left)
    if r.state == "holding":
        yield f"The source copies are held. To verify again and delete them now: archops jobs release {r.job}"
    elif verb := {"paused": "resume", "cancelled": "retry"}.get(r.state):
        yield f"The job was {r.state}. Go on with: archops jobs {verb} {r.job}"
    if (
        isinstance(r, results.AuditResult)
        and not (r.checked or r.unchecked or r.remaining)
        and r.state == "done"
    ):
        yield "Nothing was due. To read every copy now: archops audit --all"
    if isinstance(r, results.IngestResult) and r.kind == "adopt" and r.added:
        yield "To make the further copies that the level asks for: archops replicate"
    if isinstance(r, results.IngestResult) and (r.mismatched or r.missing or r.invalid):
        yield "Not all came as its manifest says. Get the right files, and run this again."
    elif r.exit_code == 1 and not getattr(r, "suspected_rot", 0):
        then = (
            "files --health lost" if getattr(r, "lost", 0) else "status" if r.kind == "repair" else "repair"
        )
        yield f"Damage is known and remains. Next: archops {then}"


def plan(p: MigrationPlan, keep_source: bool) -> Iterator[str]:
    target = f'"{p.target}"' if p.target else "the stores that their levels allow"
    amount = f"{counted(p.copies, 'copy')} ({format_size(p.bytes)})"
    yield f'{"Copy" if keep_source else "Move"} {amount} from "{p.source}" to {target}.'
    room = "" if p.target_free is None else f"; {target} has {format_size(p.target_free)} free"
    yield f"To write: {format_size(p.bytes_to_write)}{room}."
    if p.bytes_read_out:
        amounts = ", ".join(f'{format_size(size)} from "{name}"' for name, size in p.bytes_read_out.items())
        yield f"To read out over the network, at least: {amounts}."
    if not p.fits:
        yield "It does not fit. What fits will be done, and the rest stays on the source."
    for reason, count in p.reasons.items():
        yield f"Blocked: {counted(count, 'copy')} will stay on the source: {reason}."
    if not keep_source and p.copies > p.blocked:
        yield f'Each is deleted from "{p.source}" only after its new copy was read back and matched.'


def mounts(job: Job) -> str:
    """Empty for a job that reads no tape."""
    made, planned = job.mounts
    return f"mounts {made:,} made, {planned:,} planned" if made or planned else ""


def burden(e: "Effort") -> str:
    """What reading takes beyond time; empty for a disk."""
    parts = [f"{format_size(e.bytes_read_out)} read out over the network"] if e.bytes_read_out else []
    if e.drives and e.drive_days:
        days = f"{e.drive_days:,.1f}" if e.drive_days >= 0.1 else "under 0.1"
        parts.append(f"{days} drive-days, with {counted(e.drives, 'drive')}")
    return " and ".join(parts)


def audit_plan(efforts: Sequence["Effort"]) -> Iterator[str]:
    for e in efforts:
        more = burden(e)
        yield f'Read {counted(e.copies, "copy")} ({format_size(e.bytes)}) in "{e.store}"{more and ": "}{more}.'


def trim_plan(going: Mapping[str, tuple[int, int]]) -> Iterator[str]:
    for name, (copies, size) in going.items():
        yield f'Delete {counted(copies, "copy")} ({format_size(size)}) from "{name}".'
    if going:
        yield "Before each delete, as many other copies as the level asks for are read and matched."


def purge_plan(versions: int, files: int, size: str) -> str:
    if not versions:
        return "There is no earlier version to purge."
    return (
        f"Destroy every copy of {counted(versions, 'earlier version')} ({size}) of {counted(files, 'file')}."
    )
