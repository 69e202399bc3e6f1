"""Finds out where a corrupt copy is damaged, from its version's block digests, and keeps the answer."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby, pairwise, zip_longest

from sqlalchemy import ColumnElement, select

from archops.core import blocks, hashing
from archops.core.blocks import Blocks
from archops.core.catalogue import parts
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.jobs.batch import Batch
from archops.storage.contract import Store
from archops.storage.errors import StoreError

Spans = Sequence[tuple[int, int]]
"""Runs of damaged blocks, in order: the offset of each one's first byte, and of the byte after its last."""

_d = parts.damage.c
_NAMED = 4


def differences(right: Blocks, found: Sequence[bytes], file_size: int) -> Spans:
    """A block that a short copy lacks is damaged. What a long one has in excess is in no block."""
    wrong = [n for n, (a, b) in enumerate(zip_longest(right.digests, found)) if a and a != b]
    runs = [[n for _, n in run] for _, run in groupby(enumerate(wrong), lambda pair: pair[1] - pair[0])]
    return [(run[0] * right.size, min((run[-1] + 1) * right.size, file_size)) for run in runs]


def common(copies: Iterable[Spans]) -> Spans:
    """What is damaged in all of one or more copies."""
    each = list(copies)
    edges = sorted(edge for spans in each for start, stop in spans for edge in ((start, 1), (stop, -1)))
    shared, depth = [], 0
    for (offset, step), (following, _) in pairwise(edges):
        depth += step
        if depth == len(each):
            shared.append((offset, following))
    return shared


def words(spans: Spans) -> str:
    """Like `bytes 0-1,048,575 and 4,194,304-5,242,879`."""
    named = [f"{start:,}-{stop - 1:,}" for start, stop in spans[:_NAMED]]
    *first, last = named + [f"{len(spans) - _NAMED:,} more"] * (len(spans) > _NAMED)
    return f"bytes {', '.join(first)}{' and ' * bool(first)}{last}"


async def locate(batch: Batch, store_id: int, store: Store, versions: Sequence[Version]) -> None:
    """Read corrupt copies block by block, and leave what differs in `batch.damage`. It decides no verdict."""
    if not (large := [v for v in versions if blocks.size_for(v.size, batch.run.engine.pace)]):
        return
    known = await batch.run.engine.read(lambda tx: {v: b for v in large if (b := blocks.of(tx, v.id))})
    wanted = [(v.copies[store_id].key, (v.algorithm, blocks.algorithm(b.size))) for v, b in known.items()]
    for (version, right), answer in zip(known.items(), await hashing.read(store, wanted), strict=True):
        if not isinstance(answer, StoreError):
            found = Blocks.split(right.size, answer.digests[blocks.algorithm(right.size)])
            batch.damage[version.copies[store_id].id] = differences(right, found.digests, version.size)


def recorded(tx: Tx, copy_ids: Sequence[int]) -> dict[int, Spans]:
    rows = tx.rows(select(_d.copy_id, _d.spans).where(among(_d.copy_id, copy_ids))) if copy_ids else ()
    return {copy_id: [(start, stop) for start, stop in spans] for copy_id, spans in rows}


def survivors(tx: Tx, store_ids: Sequence[int], *conditions: ColumnElement[bool]) -> list[int]:
    """Among the versions that match, those whose copies in these stores are nowhere all damaged."""
    c = t.copy.c
    query = select(c.version_id, _d.spans).select_from(parts.damage.join(t.copy).join(t.version))
    rows = tx.rows(query.where(c.store_id.in_(store_ids), *conditions).order_by(c.version_id))
    by_version = groupby(rows, lambda row: row.version_id)
    return [version_id for version_id, some in by_version if not common(row.spans for row in some)]


def record(tx: Tx, found: Mapping[int, Spans | None]) -> None:
    """Replace what is known of these copies, by id. None is for one that is sound, or was not located."""
    if found:
        tx.run(parts.damage.delete().where(among(_d.copy_id, list(found))))
        rows = [{"copy_id": copy_id, "spans": spans} for copy_id, spans in found.items() if spans]
        tx.insert_new(parts.damage, rows)
