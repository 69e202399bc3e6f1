"""Computations that a command has the workers do for it. A question and its answer are texts."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import anyio
from sqlalchemy import select

from archops.core.catalogue import fleet as f
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, CatalogueLost
from archops.core.fleet import roll
from archops.core.stores import scratch

QUESTION = "question"
"""Also the name of their queue."""
Answerers = Mapping[str, Callable[[str], Awaitable[str]]]
_q = f.question.c


async def ask(
    engine: Engine, kind: str, texts: Sequence[str], progress: Callable[[float], None]
) -> list[str | None]:
    """Give the answers in order. If the last worker goes, give None for those that are still open."""
    engine.must_be_writable()
    async with scratch(engine) as holder:
        mine = _q.holder == holder

        def put(tx: Tx) -> list[int]:
            tx.insert(f.question, [{"holder": holder, "kind": kind, "text": text} for text in texts])
            return [row.id for row in tx.rows(select(_q.id).where(mine).order_by(_q.id))]

        def look(tx: Tx) -> tuple[Sequence[Any], set[str]]:
            rows = tx.rows(select(_q.id, _q.worker, _q.failure).where(mine, _q.answer.is_(None)))
            return rows, {row.holder for row in roll.present(tx, engine.presence.alive)}

        try:
            unsent = await engine.write(put)
            again_at, left = anyio.current_time() + engine.pace.lease, None
            while True:
                with suppress(CatalogueLost):
                    while unsent:
                        await engine.courier.send(QUESTION, QUESTION, unsent[0])
                        del unsent[0]
                    rows, workers = await engine.read(look)
                    if failure := next((row.failure for row in rows if row.failure), None):
                        raise ArchopsError(failure)
                    progress(1 - len(rows) / len(texts))
                    if not rows or not workers:
                        break
                    if anyio.current_time() > again_at:
                        stuck = len(rows) == left  # a live worker may have failed to record its answer
                        unsent = [row.id for row in rows if stuck or row.worker not in workers]
                        again_at, left = anyio.current_time() + engine.pace.lease, len(rows)
                await anyio.sleep(0.2)
            answers = await engine.read(lambda tx: tx.rows(select(_q.answer).where(mine).order_by(_q.id)))
            return [row.answer for row in answers]
        finally:
            with anyio.CancelScope(shield=True), suppress(ArchopsError):
                await engine.write(lambda tx: tx.run(f.question.delete().where(mine)))


async def answer(engine: Engine, answerers: Answerers, worker: str, number: int) -> None:
    def note(tx: Tx, **values: str | None) -> Any:
        still_open = f.question.update().where(_q.id == number, _q.answer.is_(None))
        return tx.row(still_open.values(values).returning(_q.kind, _q.text))

    if not (row := await engine.write(partial(note, worker=worker))):
        return
    found: dict[str, str | None] = {"worker": None}
    try:
        found["answer"] = await answerers[row.kind](row.text)
    except Exception as error:
        found["failure"] = str(error) if isinstance(error, ArchopsError) else f"a worker failed: {error!r}"
    finally:
        with anyio.CancelScope(shield=True):
            await engine.write(lambda tx: note(tx, **found))
