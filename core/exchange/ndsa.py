"""How a collection stands against the storage and integrity rows of the NDSA Levels of Digital Preservation 2.0.

The criteria are put in this project's words. What a catalogue cannot show is left to the operator, never assumed.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from archops.config.units import counted, format_duration

Places = Sequence[Mapping[str, str]]
"""The failure domains of each good copy of one version."""


class Criterion(NamedTuple):
    level: int
    text: str
    met: bool | None
    """None where only the operator can say."""
    evidence: str


@dataclass(frozen=True)
class Evidence:
    spreads: Sequence[tuple[Places, int]]
    """Each with its number of versions."""
    supplied: int
    """Versions that came with a digest."""
    recorded_at: int
    """The sites whose manifests hold the collection's digests and are up to date."""
    audit_every: float
    copies: int
    late: int
    audited: int
    """Copies that an audit has read."""
    damaged: int
    repaired: int


def _span(places: Places, domain: str) -> int:
    return len({place[domain] for place in places if domain in place})


def _every(
    facts: Evidence, level: int, text: str, test: Callable[[Places], bool], domain: str | None = None
) -> Criterion:
    total = sum(count for _, count in facts.spreads)
    failing = sum(count for places, count in facts.spreads if not test(places))
    if not total:
        return Criterion(level, text, False, "The collection has no files.")
    if failing and domain and not any(domain in place for places, _ in facts.spreads for place in places):
        return Criterion(level, text, False, f'Not shown: no store declares the failure domain "{domain}".')
    said = (
        f"Not so for {failing:,} of {counted(total, 'version')}."
        if failing
        else f"So for all {total:,} versions."
    )
    return Criterion(level, text, not failing, said)


def _yours(level: int, text: str) -> Criterion:
    return Criterion(level, text, None, "Outside what archops records.")


def storage(facts: Evidence) -> list[Criterion]:
    return [
        _every(facts, 1, "Two good copies, at two sites", lambda p: _span(p, "site") >= 2),
        Criterion(1, "The stores that hold the content are on record", True, "See the table of stores."),
        _yours(1, "The storage is stable"),
        _every(
            facts,
            2,
            "Three good copies, at two sites or more",
            lambda p: len(p) >= 3 and _span(p, "site") >= 2,
        ),
        _yours(2, "What the storage needs in order to work is written down"),
        _every(
            facts,
            3,
            "A copy in a region with other disaster threats",
            lambda p: _span(p, "region") >= 2,
            "region",
        ),
        _every(facts, 3, "A copy on another kind of media", lambda p: _span(p, "media") >= 2, "media"),
        _yours(3, "The ageing of storage and media is tracked"),
        _every(facts, 4, "Three copies in three such regions", lambda p: _span(p, "region") >= 3, "region"),
        _yours(4, "The storage is varied enough to have no single point of failure"),
        _yours(4, "There is a plan for obsolete storage, and it is carried out"),
    ]


def integrity(facts: Evidence) -> list[Criterion]:
    any_files, interval = bool(facts.spreads), format_duration(facts.audit_every)
    supplied = (
        f"{counted(facts.supplied, 'version')} came with a digest, which was checked against the bytes."
    )
    backed = f"Up-to-date manifests hold them at {counted(facts.recorded_at, 'site')}."
    timely = f"{facts.copies - facts.late:,} of {facts.copies:,} copies were read within the last {interval}."
    mended = f"{counted(facts.repaired, 'repair')} so far; {counted(facts.damaged, 'copy')} damaged now."
    lost = any(not places for places, _ in facts.spreads)
    return [
        Criterion(1, "Digests that came with the content are checked", True if facts.supplied else None, supplied),
        Criterion(1, "All content has a digest", any_files, "Each version gets one as it comes in."),
        _yours(1, "Content is checked for viruses"),
        Criterion(2, "Every copy or move is verified", any_files, "A copy counts only once it was read back."),
        Criterion(2, "The digests are kept in a second place", facts.recorded_at >= 2, backed),
        _yours(2, "Original media are read through write-blockers"),
        Criterion(3, "Content is checked at fixed intervals", any_files and not facts.late, timely),
        Criterion(
            3, "Checks can be run on demand, and their outcomes are on record", bool(facts.audited),
            f"Audits have read {facts.audited:,} of {facts.copies:,} copies.",
        ),
        Criterion(4, "Content is checked upon events", any_files, "At each migration, repair, trim and restore."),
        Criterion(4, "Damaged content is repaired", any_files and not facts.damaged and not lost, mended),
    ]  # fmt: skip


def reached(criteria: Sequence[Criterion]) -> int:
    """The highest level up to which nothing that can be measured is unmet."""
    return min((each.level for each in criteria if each.met is False), default=5) - 1
