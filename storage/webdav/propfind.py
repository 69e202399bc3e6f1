"""Reads a PROPFIND answer (RFC 4918, section 9.1) as it comes, so that a huge directory needs no memory."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import NamedTuple
from urllib.parse import unquote_to_bytes, urlsplit
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml.ElementTree import DefusedXMLParser

from archops.storage.contract import Info, Kind
from archops.storage.errors import Unreachable

QUESTION = (
    b'<?xml version="1.0" encoding="utf-8"?><propfind xmlns="DAV:"><prop>'
    b"<resourcetype/><getcontentlength/><getlastmodified/></prop></propfind>"
)


class Resource(NamedTuple):
    path: bytes
    status: int
    info: Info | None
    """None if the server did not describe it."""


class _Responses(TreeBuilder):
    def __init__(self) -> None:
        super().__init__()
        self.ready: list[Element] = []
        self.root: Element | None = None

    def start(self, tag: str, attrs: dict[str, str], /) -> Element:
        element = super().start(tag, attrs)
        if self.root is None:
            self.root = element
            if tag != "{DAV:}multistatus":
                raise ParseError
        return element

    def end(self, tag: str, /) -> Element:
        element = super().end(tag)
        if tag == "{DAV:}response" and self.root is not None:
            self.ready.append(element)
            self.root.remove(element)
        return element


def _status(holder: Element) -> int:
    return int((holder.findtext("{DAV:}status") or "HTTP/1.1 200").split()[1])


def _resource(response: Element) -> Resource:
    href = (response.findtext("{DAV:}href") or "").strip()
    path = unquote_to_bytes(urlsplit(href).path if href.startswith("http") else href).rstrip(b"/")
    known = {
        each.tag.removeprefix("{DAV:}"): each
        for group in response.iterfind("{DAV:}propstat")
        if _status(group) == 200
        for each in group.iterfind("{DAV:}prop/*")
    }
    mtime = None
    with suppress(KeyError, ValueError):
        mtime = int(parsedate_to_datetime(known["getlastmodified"].text or "").timestamp()) * 10**9
    if "resourcetype" in known and known["resourcetype"].find("{DAV:}collection") is not None:
        return Resource(path, 200, Info(0, mtime, kind=Kind.DIRECTORY))
    size = (known["getcontentlength"].text or "").strip() if "getcontentlength" in known else ""
    return Resource(path, _status(response), Info(int(size), mtime) if size.isdecimal() else None)


async def resources(chunks: AsyncIterator[bytes]) -> AsyncGenerator[Resource, None]:
    parser = DefusedXMLParser(target=(responses := _Responses()))
    try:
        async for chunk in chunks:
            parser.feed(chunk)
            ready, responses.ready = responses.ready, []
            for response in ready:
                yield _resource(response)
        parser.close()
        for response in responses.ready:
            yield _resource(response)
    except (ParseError, ValueError, LookupError):
        raise Unreachable("the server's answer to PROPFIND is garbled") from None
