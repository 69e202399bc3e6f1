"""Reads copies to judge them, and records what was found (safety rules 5, 6 and 7)."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

from sqlalchemy import case, exists, func, or_, select

from archops.config.units import counted
from archops.core import blocks, damage, digests
from archops.core.catalogue import parts
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Copy, Version
from archops.core.digests import Ask
from archops.core.health import PERSISTENT, Verdict
from archops.core.jobs.batch import Batch
from archops.storage.contract import Info, Key, Meter, Reading, Store
from archops.storage.errors import NeedsRecall, NotFound, StoreError, Unreachable, Unreadable

T = TypeVar("T")
_c = t.copy.c

EDITED = (
    "the copy differs and its mtime has changed, so it may be somebody's edit; "
    "`archops repair` replaces it, and keeps it in quarantine"
)


class Finding(NamedTuple):
    version: Version
    copy: Copy
    verdict: Verdict | None
    """None if the check reached none."""
    info: Info | None = None
    reason: str = ""
    """Beside `ok`, what was wrong with the first read."""
    error: StoreError | None = None

    @property
    def persistent(self) -> bool:
        """Whether the copy, with this check, has been unreadable so often that it stops counting."""
        return isinstance(self.error, Unreadable) and self.copy.unreadable + 1 >= PERSISTENT


def _judge(version: Version, copy: Copy, answer: Reading | StoreError) -> Finding:
    if isinstance(answer, Reading):
        if answer.digest == version.digest:
            return Finding(version, copy, Verdict.OK, answer.info)
        reason = "its bytes do not match the digest"
        if answer.info.size != version.size:
            reason = f"it has {counted(answer.info.size, 'byte')} instead of {version.size:,}"
        if copy.edited(answer.info):
            reason += "; its mtime has changed, so it may have been edited"
        return Finding(version, copy, Verdict.CORRUPT, answer.info, reason)
    if isinstance(answer, NotFound):
        return Finding(version, copy, Verdict.MISSING, None, "it is not in the store")
    word = "unreachable" if isinstance(answer, Unreachable) else "unreadable"
    word = "needs recall" if isinstance(answer, NeedsRecall) else word
    return Finding(version, copy, None, None, f"{word}: {answer}", answer)


async def glance(
    batch: Batch, store_id: int, version_ids: Sequence[int]
) -> tuple[dict[int, list[int]], dict[int, tuple[int, Reading | StoreError]]]:
    """Read copies once. Give the ids of those that are just as recorded, by stamp; and by version, the rest."""
    v, sound = t.version.c, (_c.verdict == Verdict.OK.value) & (_c.unreadable == 0)
    pace = batch.run.engine.pace
    query = select(_c.key, v.algorithm, v.digest, v.id, _c.collection_id)
    query = query.add_columns(_c.place, _c.mtime_ns, case((sound, 1), else_=0), _c.id, _c.stamp)
    uncut = (v.size > pace.block) & ~exists().where(parts.blocks.c.version_id == v.id)
    query = query.add_columns(case((uncut, v.size), else_=0))
    query = query.join(t.version).where(among(v.id, version_ids), _c.store_id + 0 == store_id)
    rows = await batch.run.engine.read(lambda tx: tx.rows(query))
    if store_id in batch.run.reach.libraries:  # the items are in their order on tape
        turn = {version_id: n for n, version_id in enumerate(version_ids)}
        rows = sorted(rows, key=lambda row: turn[row[3]])
    answers: Sequence[Reading | StoreError]
    if isinstance(store := await batch.open(store_id), Unreachable):
        answers = [store] * len(rows)
    else:
        asks = [
            tuple.__new__(Ask, (key, algorithm, digest, version, collection, size and blocks.size_for(size, pace)))
            for key, algorithm, digest, version, collection, _, _, _, _, _, size in rows
        ]  # fmt: skip
        answers = await digests.read(batch, store, asks, meter=batch.meter)
    routine: dict[int, list[int]] = defaultdict(list)
    others = {}
    for (_, _, digest, version_id, _, place, mtime_ns, ok, copy_id, stamp, _), a in zip(
        rows, answers, strict=True
    ):
        if (
            ok
            and isinstance(a, Reading)
            and (a.digest, a.info.place, a.info.mtime_ns) == (digest, place, mtime_ns)
        ):
            routine[stamp].append(copy_id)
        else:
            others[version_id] = stamp, a
    return routine, others


def _fine(tx: Tx, audit_job: int | None) -> dict[str, float | None]:
    values = {"verdict_at": tx.now, "unchecked": None, "unchecked_at": None, "unreadable": 0}
    return {**values, "audit_job": audit_job} if audit_job else values


def confirm(tx: Tx, batch: Batch, routine: Mapping[int, Sequence[int]]) -> int:
    """Record a `glance`'s good news for the copies that have not changed since, and count them."""
    renew = t.copy.update().values(_fine(tx, batch.run.id))
    return sum(
        tx.run(renew.where(among(_c.id, ids), _c.stamp == stamp)).rowcount for stamp, ids in routine.items()
    )


async def examine(
    batch: Batch,
    store_id: int,
    versions: Sequence[Version],
    *,
    flush: bool = False,
    meter: Meter | None = None,
    as_source: bool = False,
    first: Sequence[tuple[int, Reading | StoreError]] | None = None,
) -> list[Finding]:
    """Read these versions' copies in one store. Bad news takes two reads and a marker still in place.

    `first` has the answers of a first read that was made already, each with the copy's stamp at that time.
    """
    if not versions:
        return []
    copies = [version.copies[store_id] for version in versions]
    store = await batch.open(store_id, as_source=as_source)
    if isinstance(store, Unreachable):
        return [_judge(version, copy, store) for version, copy in zip(versions, copies, strict=True)]

    async def read(store: Store, keys: dict[int, Key], meter: Meter | None) -> dict[int, Finding]:
        asks = [
            Ask(key, (v := versions[n]).algorithm, v.digest, v.id, v.collection_id) for n, key in keys.items()
        ]
        answers = await digests.read(batch, store, asks, flush=flush, meter=meter)
        return {n: _judge(versions[n], copies[n], answer) for n, answer in zip(keys, answers, strict=True)}

    still = {n: answer for n, (stamp, answer) in enumerate(first or ()) if stamp == copies[n].stamp}
    found = {n: _judge(versions[n], copies[n], answer) for n, answer in still.items()}
    found |= await read(store, {n: copy.key for n, copy in enumerate(copies) if n not in found}, meter)
    doubts = {
        n: f for n, f in found.items() if f.verdict != Verdict.OK and not isinstance(f.error, Unreachable)
    }
    moved = {
        n: f.copy.moving_to for n, f in doubts.items() if f.copy.moving_to and f.verdict == Verdict.MISSING
    }
    for n, second in (await read(store, {n: moved.get(n, copies[n].key) for n in doubts}, None)).items():
        earlier = doubts[n]
        if second.verdict == Verdict.OK:
            found[n] = second if n in moved else second._replace(reason=earlier.reason)
        elif second.verdict in (earlier.verdict, None) or n in moved:
            found[n] = second
        else:
            found[n] = _judge(versions[n], copies[n], Unreadable("two reads of it disagree"))
    corrupt = {n: finding for n, finding in found.items() if finding.verdict == Verdict.CORRUPT}
    await damage.locate(batch, store_id, store, [finding.version for finding in corrupt.values()])
    for n, finding in corrupt.items():
        if spans := batch.damage.get(finding.copy.id):
            found[n] = finding._replace(reason=f"{finding.reason}; the damage is in {damage.words(spans)}")
    bad = [n for n, finding in found.items() if finding.verdict != Verdict.OK]
    if bad and (gone := await batch.vanished(store_id)):
        found |= {n: _judge(versions[n], copies[n], gone) for n in bad}
    return [found[n] for n in range(len(versions))]


def record(tx: Tx, batch: Batch, findings: Sequence[Finding], *, audit: bool = False) -> list[Finding]:
    """Write findings down, and give those that still apply: the copy has not changed meanwhile."""
    if not findings:
        return []
    stamps = dict(tx.rows(select(_c.id, _c.stamp).where(among(_c.id, [f.copy.id for f in findings]))))
    current = [finding for finding in findings if stamps.get(finding.copy.id) == finding.copy.stamp]
    fine = _fine(tx, batch.run.id if audit else None)
    _locate(tx, batch, [f for f in current if f.verdict and Verdict.CORRUPT in (f.verdict, f.copy.verdict)])
    routine, placed, newly_bad = [], [], set()
    for finding in current:
        version, copy, verdict, info, reason, _ = finding
        if verdict == Verdict.OK and reason:
            message = f"a first read failed ({reason}), and a second matched"
            version.event(tx, "flaky", message, copy.store_id, "warning")
        if verdict is None:
            _unchecked(tx, finding)
        elif info and verdict == copy.verdict == Verdict.OK and _as_recorded(copy, info):
            routine.append(copy.id)
        elif (
            info and verdict == copy.verdict == Verdict.OK and not copy.unreadable
        ):  # as all are after a rebuild
            found = {"place": info.place, "mtime_ns": info.mtime_ns, "stamp": copy.stamp + 1}
            placed.append({"row": copy.id, **fine, **found})
            tx.touched.add(version.file_id)
        else:
            _changed(tx, finding, fine)
            if verdict != Verdict.OK and copy.verdict == Verdict.OK and not copy.retiring:
                newly_bad.add(copy.store_id)
    tx.update(t.copy, placed)
    if routine:
        tx.run(t.copy.update().where(among(_c.id, routine)).values(fine))
    for store_id in newly_bad:
        _weigh(tx, store_id, 0 if audit else batch.run.reach.good_reads[store_id])
    return current


def _locate(tx: Tx, batch: Batch, findings: Sequence[Finding]) -> None:
    """Keep where the damage is. That it has spread in a copy which was corrupt already is news, too."""
    if not (findings := [f for f in findings if blocks.size_for(f.version.size, batch.run.engine.pace)]):
        return
    before = damage.recorded(tx, [finding.copy.id for finding in findings])
    now = {f.copy.id: batch.damage.get(f.copy.id) if f.verdict == Verdict.CORRUPT else None for f in findings}
    for version, copy, _, _, reason, _ in findings:
        if copy.verdict == Verdict.CORRUPT and now[copy.id] and now[copy.id] != before.get(copy.id):
            version.event(tx, "damage", reason, copy.store_id, "warning")
    damage.record(tx, now)


def _as_recorded(copy: Copy, info: Info) -> bool:
    return not copy.unreadable and copy.place == info.place and copy.mtime_ns == info.mtime_ns


def _unchecked(tx: Tx, finding: Finding) -> None:
    version, copy = finding.version, finding.copy
    values: dict[str, object] = {"unchecked": finding.reason, "unchecked_at": tx.now}
    if isinstance(finding.error, Unreadable):
        values |= {"unreadable": copy.unreadable + 1, "stamp": copy.stamp + 1}
        tx.touched.add(version.file_id)
        persistent = finding.persistent
        message = finding.reason + ("; it no longer counts as a good copy" if persistent else "")
        version.event(tx, "unchecked", message, copy.store_id, "error" if persistent else "warning")
    elif not isinstance(finding.error, Unreachable | NeedsRecall):
        version.event(tx, "unchecked", finding.reason, copy.store_id, "warning")
    tx.set(t.copy, copy.id, **values)


def _changed(tx: Tx, finding: Finding, fine: dict[str, float | None]) -> None:
    version, copy, verdict, info, reason, _ = finding
    values: dict[str, object] = {**fine, "verdict": verdict, "stamp": copy.stamp + 1}
    if verdict == Verdict.OK and info:
        values |= {"place": info.place, "mtime_ns": info.mtime_ns}
        if copy.verdict != Verdict.OK or copy.unreadable:
            version.event(tx, "ok", "it matches its digest again", copy.store_id)
    elif verdict != copy.verdict and not (copy.retiring and verdict == Verdict.MISSING):
        values["bad_at"] = tx.now
        version.event(tx, str(verdict), reason, copy.store_id, "error")
    tx.set(t.copy, copy.id, **values)
    tx.touched.add(version.file_id)


def _weigh(tx: Tx, store_id: int, also_good: int) -> None:
    """Make the store suspect if this audit cycle has found too much damage in it."""
    view, rule = tx.estate.stores[store_id], tx.config.archive.suspect
    cycle = max(collection.level.audit.every for collection in tx.estate.collections.values())
    since, here = max(tx.now - cycle, view.cleared_at or 0), _c.store_id == store_id
    bad = tx.value(select(func.count()).where(here, _c.bad_at > since))
    if view.suspect or (bad <= rule.copies and bad < rule.all_of):
        return
    read = or_(_c.audit_job.is_not(None), _c.bad_at > since)
    recent = select(_c.id).where(
        here, _c.collection_id.in_(list(tx.estate.collections)), _c.verdict_at > since, read
    )
    enough = recent.limit(int(bad * 100 / rule.percent) + 1).subquery()
    checked = max(tx.value(select(func.count()).select_from(enough)), bad) + also_good
    if (bad > rule.copies and bad * 100 > rule.percent * checked) or (bad == checked >= rule.all_of):
        suspect(tx, store_id, f"{bad:,} of the {checked:,} copies checked were bad")


def suspect(tx: Tx, store_id: int, reason: str) -> None:
    change = t.store.update().where(t.store.c.id == store_id, t.store.c.suspect.is_(None))
    if tx.run(change.values(suspect=reason, suspect_since=tx.now)).rowcount:
        tx.event(
            "suspect", f"is suspect: {reason}. Unattended jobs leave it alone", "error", store_id=store_id
        )
        tx.reread_estate()


def by_store(pairs: Sequence[tuple[int, T]]) -> dict[int, list[T]]:
    grouped: dict[int, list[T]] = defaultdict(list)
    for store_id, each in pairs:
        grouped[store_id].append(each)
    return grouped
