"""`/storage/admin`: how a file is kept, after the DARIAH Admin API."""

import re
from typing import Any
from xml.etree import ElementTree

from defusedxml import ElementTree as defused
from fastapi import APIRouter
from fastapi.responses import Response

from archops.config.units import format_time
from archops.console.api.calls import Call, Rejected, Strict, answer, parsed, shaped
from archops.console.cli import output
from archops.core.errors import Refused
from archops.core.operations import audit
from archops.core.scope import Selection
from archops.core.serving import access, keeping
from archops.core.serving.access import Right
from archops.storage.names import printable

router = APIRouter(prefix="/storage/admin", tags=["admin"])
_JSON, _TYPES = "application/json", ("application/json", "application/xml", "text/xml")


class Wishes(Strict):
    level: str | None = None
    archivable: bool | None = None
    whole: bool = False
    """The level or mark is meant for the file's whole collection."""
    check: bool = False


def _negotiate(call: Call) -> str:
    weights = {}
    for each in (call.headers.get("accept") or "*/*").lower().split(","):
        weight = re.search(r";\s*q=([01](\.\d{0,3})?)", each)
        weights[each.partition(";")[0].strip()] = float(weight[1]) if weight else 1.0

    def wanted(kind: str) -> tuple[float, bool]:
        return weights.get(
            kind, weights.get(kind.partition("/")[0] + "/*", weights.get("*/*", 0))
        ), kind in weights

    if not wanted(best := max(_TYPES, key=wanted))[0]:
        raise Rejected(406, "not_acceptable", "this answers in application/json or application/xml.")
    return best


def _element(name: str, value: Any) -> ElementTree.Element:
    element = ElementTree.Element(name)
    if isinstance(value, dict | list):
        inner = value.items() if isinstance(value, dict) else ((name[:-1], each) for each in value)
        element.extend([_element(*pair) for pair in inner])
    elif value is not None:
        element.text = str(value).lower() if isinstance(value, bool) else printable(str(value))
    return element


async def _facts(call: Call, id: str, kind: str, field: str | None = None, **more: Any) -> Response:
    facts = output.plain(await call.read(lambda tx: keeping.facts(tx, access.file(tx, call.caller, id))))
    facts["last_check"] = facts["last_check"] and format_time(facts["last_check"])
    if field is not None and field not in facts:
        raise Refused(f"there is no field {field!r}; there are {', '.join(facts)}.")
    data = facts | more if field is None else {field: facts[field]}
    if kind == _JSON:
        return answer(data, Vary="Accept")
    return Response(
        ElementTree.tostring(_element("file", data), "utf-8", xml_declaration=True),
        200,
        {"Vary": "Accept"},
        kind,
    )


@router.get("/{id}")
async def read(call: Call, id: str) -> Response:
    """Its level, copies, digest and checks, in JSON or XML."""
    return await _facts(call, id, _negotiate(call))


@router.get("/{id}/{field}")
async def read_one(call: Call, id: str, field: str) -> Response:
    return await _facts(call, id, _negotiate(call), field)


def _wishes(data: bytes) -> Wishes:
    if b"<" not in data[:8] or b"{" in data[:8].partition(b"<")[0]:
        return shaped(Wishes, parsed(data))
    try:
        root = defused.fromstring(data, forbid_dtd=True)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise Refused(f"the body is not plain XML: {str(error)[:200]}.") from None
    texts = {each.tag: (each.text or "").strip() for each in (root if len(root) else [root])}
    return shaped(
        Wishes, {k: v if k == "level" else {"true": True, "false": False}.get(v, v) for k, v in texts.items()}
    )


@router.put(
    "/{id}", openapi_extra={"requestBody": {"content": {_JSON: {"schema": Wishes.model_json_schema()}}}}
)
async def change(call: Call, id: str) -> Response:
    """Set its level or archivable mark; or, as an admin, order a check."""
    file = await call.read(lambda tx: access.file(tx, call.caller, id, Right.OWN))
    kind, wishes, more = _negotiate(call), _wishes(await call.body.whole()), {}
    if wishes.check:
        call.caller.must_be_admin()
    if wishes.level is not None or wishes.archivable is not None:
        with call.alone_with(file.collection, [file.path]):
            await keeping.change(
                call.engine, call.caller, file, wishes.level, wishes.archivable, wishes.whole
            )
    elif not wishes.check:
        raise Refused("say what to do: level, archivable or check.")
    if wishes.check:
        file = await call.read(lambda tx: access.file(tx, call.caller, id))
        request = await audit.request(call.engine, Selection(None, file.collection, [file.path]))
        more["job"] = await keeping.order(call.engine, call.caller, request)
    return await _facts(call, id, kind, None, **more)
