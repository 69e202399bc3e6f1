"""What is asked of a tape system, and the commands that an operator gives for it."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from archops.storage import programs
from archops.storage.contract import Library, Location
from archops.storage.errors import StoreError
from archops.storage.names import printable
from archops.storage.options import Options, scrubbed

OPTIONS = ("locate", "recall", "release", "drives", "cache_size", "drive_rate", "recall_timeout")
Paths = Sequence[bytes]
Places = Sequence[Location | StoreError]
Order = Callable[[Paths], Awaitable[None]]


@dataclass(frozen=True)
class Tapes:
    """Each function takes whole paths, and raises a `StoreError` for all of them or none."""

    locate: Callable[[Paths], Awaitable[Places]]
    recall: Order | None = None
    """None where a read mounts the volume itself, and there is no cache."""
    release: Order | None = None
    holds: Callable[[bytes], bool] = bool
    """Whether a path can be given to the system's programs."""
    commit: Callable[[], Awaitable[None]] | None = None
    """Makes new names durable, where flushing their directory does not."""


@dataclass(frozen=True)
class Waits:
    answer: float
    recall: float

    @classmethod
    def of(cls, options: Options, timeout: float) -> "Waits":
        return cls(timeout, options.seconds("recall_timeout", 12 * 3600))

    def for_all(self, paths: Paths) -> float:
        return programs.patience(self.answer, len(paths))


def library(options: Options) -> Library:
    rate = options.rate("drive_rate") or Library.rate
    return Library(options.whole("drives", 1), options.size("cache_size"), rate)


def _place(program: str, fields: dict[str, Any]) -> Location | StoreError:
    if "error" in fields:
        return StoreError(f"{program} says: {scrubbed(str(fields['error']))}")
    online, volume, position = (fields.get(name) for name in ("online", "volume", "position"))
    placed = position is None or (type(position) is int and 0 <= position < 2**63)
    if not (isinstance(online, bool) and placed and (volume is None or type(volume) in (str, int))):
        raise programs.garbled(program, str(fields).encode(errors="replace"))
    return Location(online, None if volume in (None, "") else printable(str(volume)), position)


async def _locate(words: list[str], waits: Waits, paths: Paths) -> Places:
    outcome = await programs.run(words, waits.for_all(paths), programs.ended(paths))
    return [_place(outcome.program, fields) for fields in outcome.answers(len(paths))]


async def _order(words: list[str], timeout: float, paths: Paths) -> None:
    (await programs.run(words, timeout, programs.ended(paths))).checked()


def configured(options: Options, waits: Waits, preset: Tapes | None) -> Tapes | None:
    """The preset, with the operator's commands in the place of its own. None if there are neither."""
    locate, recall, release = map(options.command, ("locate", "recall", "release"))
    if preset is None and not (locate and recall):
        if any(map(options.text, OPTIONS)):
            raise StoreError("tape needs a preset, or the two commands locate and recall")
        return None
    own: dict[str, Any] = {
        name: partial(_order, words, waits.recall) if words != ["none"] else None
        for name, words in (("recall", recall), ("release", release))
        if words
    }
    own |= {"locate": partial(_locate, locate, waits)} if locate else {}
    tapes = replace(preset, **own) if preset else Tapes(**own)
    if tapes.release and not tapes.recall:
        raise StoreError("a store that releases must also recall")
    return tapes
