"""Writes a collection's files and their history as PREMIS 3 XML: objects, then events, then agents."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from types import SimpleNamespace
from typing import IO, Any
from urllib.parse import quote_from_bytes
from xml.sax.saxutils import escape

from sqlalchemy import or_, select

from archops import __version__
from archops.core.catalogue import outward as o
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, load
from archops.core.jobs.queue import WORKER
from archops.storage.names import printable

_f, _v, _c, _e, _d = t.file.c, t.version.c, t.copy.c, t.event.c, o.digest.c
_OPENING = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<premis xmlns="http://www.loc.gov/premis/v3" '
    'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" version="3.0">\n'
)
_TYPES = {
    "added": "ingestion", "entered": "ingestion", "copied": "replication", "repaired": "recovery",
    "recovered": "recovery", "rebuild": "recovery", "moved": "deletion", "trimmed": "deletion",
    "quarantined": "quarantine", "shelved": "filename change", "mode": "metadata modification",
    "superseded": "metadata modification", "collection": "policy assignment", "digest": "message digest calculation",
    "bag": "metadata extraction", "rebuilt": "recovery", "damage": "fixity check",
    **dict.fromkeys(("checked", "ok", "corrupt", "missing", "unchecked", "flaky", "lost", "supplied"), "fixity check"),
}  # fmt: skip
"""From the Library of Congress's list of event types. Other kinds keep their own word."""
_ALGORITHMS = {"md5": "MD5", "blake2b": "BLAKE2b-512", "blake2s": "BLAKE2s-256"}
_SOFTWARE = f"archops {__version__}"


def _element(name: str, *children: str) -> str:
    return f"<{name}>{''.join(children)}</{name}>"


def _text(name: str, value: object) -> str:
    return _element(name, escape(printable(str(value))))


def _identifier(name: str, kind: str, value: object, *more: str) -> str:
    return _element(
        f"{name}Identifier",
        _text(f"{name}IdentifierType", kind),
        _text(f"{name}IdentifierValue", value),
        *more,
    )


def _fixity(algorithm: str, digest: str, originator: str) -> str:
    name = _ALGORITHMS.get(algorithm) or f"SHA-{algorithm[3:]}"
    parts = zip(("Algorithm", "", "Originator"), (name, digest.lower(), originator), strict=True)
    return _element("fixity", *(_text(f"messageDigest{part}", value) for part, value in parts))


def _name(path: bytes) -> str:
    """Exactly where XML can hold it; else spelt out, and exact in the object's identifier."""
    try:
        text = path.decode()
    except UnicodeDecodeError:
        return escape(printable(path))
    if all(char.isprintable() or char in "\n\r\t" for char in text):
        return escape(text, {"\n": "&#10;", "\r": "&#13;", "\t": "&#9;"})
    return escape(printable(path))


def _objects(tx: Tx, collection_id: int) -> Iterator[str]:
    mine = (
        select(_f.id, _f.uid, _f.path).where(_f.collection_id == collection_id).order_by(_f.path).limit(1000)
    )
    after = b""
    while files := tx.rows(mine.where(_f.path > after)):
        after, by_file = files[-1].path, defaultdict(list)
        versions = load(tx, among(_v.file_id, [file.id for file in files]))
        for version in sorted(versions.values(), key=lambda version: version.number):
            by_file[version.file_id].append(version)
        further = defaultdict(list)
        for row in tx.rows(o.digest.select().where(among(_d.version_id, list(versions)))):
            further[row.version_id].append(row)
        for file in files:
            for version in by_file[file.id]:
                yield _object(tx, file.uid, version, further[version.id], version is by_file[file.id][-1])


def _object(tx: Tx, uid: str, version: Version, further: Sequence[Any], newest: bool) -> str:
    """The newest version also stands for its file, which is what events are about."""
    parts = [_identifier("object", "archops version", f"{uid}/{version.number}")]
    if newest:
        path = _identifier("object", "path, percent-encoded", quote_from_bytes(version.plain))
        parts = [_identifier("object", "archops file", uid), *parts, path]
    fixity = [_fixity(version.algorithm, version.digest.hex(), "archops")]
    fixity += [_fixity(d.algorithm, d.value.hex(), "depositor" if d.supplied else "archops") for d in further]
    unknown = _element("format", _element("formatDesignation", _text("formatName", "unknown")))
    parts.append(_element("objectCharacteristics", *fixity, _text("size", version.size), unknown))
    parts.append(_element("originalName", _name(version.path)))
    for store_id, copy in version.copies.items():
        if not (store := tx.estate.stores[store_id]).gone:
            kind = _text("contentLocationType", f"key in store {store.name}")
            where = _element("contentLocation", kind, _element("contentLocationValue", _name(copy.key)))
            parts.append(_element("storage", where))
    return f'<object xsi:type="file">{"".join(parts)}</object>'


def _event(tx: Tx, row: Any, collection: str) -> str:
    store = f'store "{tx.estate.stores[row.store_id].name}": ' if row.store_id else ""
    about = f"{printable(row.path)}: " if row.path and not row.uid else ""
    outcome = {"info": "success", "warning": "warning"}.get(row.severity, "fail")
    note = _element("eventOutcomeDetail", _text("eventOutcomeDetailNote", f"{about}{store}{row.message}"))
    detail = row.kind + (f", job {row.job_id}" if row.job_id else "")
    target = ("archops file", row.uid) if row.uid else ("archops collection", collection)
    return _element(
        "event",
        _identifier("event", "archops event", f"{tx.config.archive.id}/{row.id}"),
        _text("eventType", _TYPES.get(row.kind, row.kind)),
        _text("eventDateTime", datetime.fromtimestamp(row.at, UTC).isoformat(timespec="seconds")),
        _element("eventDetailInformation", _text("eventDetail", detail)),
        _element("eventOutcomeInformation", _text("eventOutcome", outcome), note),
        _identifier("linkingAgent", "local", row.actor, _text("linkingAgentRole", "implementer")),
        _identifier("linkingAgent", "software", _SOFTWARE, _text("linkingAgentRole", "executing program")),
        _identifier("linkingObject", *target),
    )


def _history(tx: Tx, collection_id: int) -> Iterator[Any]:
    """The events; then each copy's last good reading, since an audit logs good news only by the batch."""
    query = select(t.event, _f.uid).outerjoin(t.file, _f.id == _e.file_id)
    yield from tx.stream(
        query.where(or_(_e.collection_id == collection_id, _e.kind == "rebuild")).order_by(_e.id)
    )
    reads = select(
        _c.id, _c.store_id, _c.verdict_at, _c.audit_job, _f.uid, _v.number, _v.algorithm, t.job.c.actor
    )
    reads = reads.select_from(t.file.join(t.version).join(t.copy).join(t.job, t.job.c.id == _c.audit_job))
    for row in tx.stream(reads.where(_f.collection_id == collection_id, _c.verdict == "ok")):
        yield SimpleNamespace(
            id=f"copy-{row.id}-{int(row.verdict_at)}", at=row.verdict_at, kind="checked", severity="info",
            actor=row.actor, job_id=row.audit_job, store_id=row.store_id, uid=row.uid, path=None,
            message=f"the last read of version {row.number} matched its {row.algorithm} digest",
        )  # fmt: skip


def write(tx: Tx, out: IO[bytes], collection: str) -> tuple[int, int]:
    """Give the number of objects for versions, and of events."""
    owner = tx.estate.collection(collection).id
    whole = _identifier("object", "archops collection", collection)
    out.write(f'{_OPENING}<object xsi:type="intellectualEntity">{whole}</object>\n'.encode())
    objects = events = 0
    for element in _objects(tx, owner):
        objects += bool(out.write(f"{element}\n".encode()))
    actors: dict[str, None] = {}
    for row in _history(tx, owner):
        actors[row.actor] = None
        events += bool(out.write(f"{_event(tx, row, collection)}\n".encode()))
    agents = [("local", actor, "software" if actor == WORKER else "person") for actor in actors]
    for kind, name, what in [*agents, ("software", _SOFTWARE, "software")]:
        agent = _element(
            "agent", _identifier("agent", kind, name), _text("agentName", name), _text("agentType", what)
        )
        out.write(f"{agent}\n".encode())
    out.write(b"</premis>\n")
    return objects, events
