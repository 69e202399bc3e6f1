"""Has an archive's workers compute the cases of a sweep. Each gives what it would give here."""

import dataclasses
import json
from collections.abc import Callable, Sequence

import anyio.to_process
from pydantic import TypeAdapter

from archops.config.forecast import LossScenario
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, Refused
from archops.core.fleet import questions, roll
from archops.sim.forecast import loss


def _compute(text: str) -> tuple[bool, str]:
    scenario, method = json.loads(text)
    try:
        found = loss.forecast(LossScenario.model_validate(scenario), loss.Method(*method))
    except ArchopsError as error:
        return False, str(error)
    return True, json.dumps(dataclasses.asdict(found))


async def answer(text: str) -> str:
    """In a process of its own, so that the worker's leases do not wait for it."""
    done, words = await anyio.to_process.run_sync(_compute, text, cancellable=True)
    if not done:
        raise Refused(words)
    return words


async def ask(
    engine: Engine, kind: str, scenarios: Sequence[LossScenario], method: loss.Method, progress: Callable[[float], None]
) -> list[loss.LossForecast | None]:  # fmt: skip
    """None for each case that no worker was there for."""
    if not await engine.read(lambda tx: roll.present(tx, engine.presence.alive)):
        return [None] * len(scenarios)
    texts = [
        json.dumps([each.model_dump(exclude_unset=True), dataclasses.astuple(method)]) for each in scenarios
    ]
    shape = TypeAdapter(loss.LossForecast)
    answers = await questions.ask(engine, kind, texts, progress)
    return [shape.validate_python(json.loads(text)) if text else None for text in answers]
