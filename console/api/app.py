"""The application: a gate that knows every caller, the routes, and the status of each error."""

import logging
from contextlib import suppress

import jwt
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import Response
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from archops import __version__
from archops.console.api import admin, collections, control, metadata, peer, storage
from archops.console.api.calls import Rejected, Site, answer, complaint
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, Clash, Refused, first_cause
from archops.core.serving import tokens
from archops.core.serving.access import Caller
from archops.core.serving.oidc import Provider
from archops.core.serving.reading import Recalled
from archops.core.serving.tokens import Unauthorised
from archops.storage.errors import StoreError
from archops.storage.names import printable

log = logging.getLogger("archops.server")

_STATUS = {
    "recalling": 202, "unauthorised": 401, "forbidden": 403, "not_found": 404, "stale": 409, "clash": 409, "busy": 409,
    "damaged": 500, "configuration": 503, "no_room": 507,
}  # fmt: skip
_INERT = [
    (b"x-content-type-options", b"nosniff"),
    (b"content-security-policy", b"sandbox; default-src 'none'"),
    (b"cache-control", b"private, no-cache"),
]
"""Whatever was stored, no browser runs it."""
_PRIVATE = ("catalogue", "configuration")
"""Errors whose words, with their paths, are for the operator."""


def failure(error: BaseException) -> Response:
    headers, more = dict[str, str](), dict[str, object]()
    if isinstance(error, RequestValidationError):
        error = Refused(complaint(error.errors()))
    elif isinstance(error, HTTPException):
        code = {404: "not_found", 405: "method"}.get(error.status_code, "refused")
        error = Rejected(error.status_code, code, f"{error.detail}.", **error.headers or {})
    elif isinstance(error, StoreError):
        error = ArchopsError(f"a store failed: {error}.")
    elif not isinstance(error, ArchopsError):
        log.error("internal error", exc_info=error)
        error = Rejected(500, "internal", "internal error. No stored file was harmed.")
    status, message = _STATUS.get(error.code, 400 if isinstance(error, Refused) else 503), str(error)
    if isinstance(error, Rejected):
        status, headers = error.status, error.headers
    elif isinstance(error, Unauthorised):
        headers = {"WWW-Authenticate": "Bearer"}
    elif isinstance(error, Recalled):
        headers, more = {"Retry-After": "60"}, {"job": error.job}
    elif isinstance(error, Clash) and error.path:
        more = {"path": error.path}
    elif error.code in _PRIVATE:
        log.error("%s", message)
        message = f"the archive's {error.code} cannot be used now. The server's log has the cause."
    return answer({"error": {"code": error.code, "message": printable(message)}, **more}, status, **headers)


class Gate:
    """It comes before the routes, so that no route can be left open and a stranger learns of none."""

    def __init__(self, app: ASGIApp, engine: Engine) -> None:
        self._app, self._engine = app, engine
        self._provider: Provider | None = None

    async def _caller(self, headers: Headers) -> Caller:
        scheme, _, text = headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not (text := text.strip()):
            raise Unauthorised("this needs the header: Authorization: Bearer TOKEN")
        if settings := self._engine.config.archive.server.oidc:
            if self._provider is None or self._provider.settings != settings:
                self._provider = Provider(settings)
            with suppress(jwt.PyJWTError):
                if jwt.get_unverified_header(text).get("alg") != tokens.ALGORITHM:
                    return await self._provider.bearer(text)
        return await tokens.bearer(self._engine, text)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        status = 0

        async def inert(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, message["headers"] = message["status"], [*message["headers"], *_INERT]
            await send(message)

        try:
            if scope["path"] != control.OPEN:
                await self._engine.refresh()
                scope["caller"] = await self._caller(Headers(scope=scope))
                if self._engine.read_only and scope["method"] not in ("GET", "HEAD", "OPTIONS"):
                    raise Rejected(403, "forbidden", "this server is read-only.")
            await self._app(scope, receive, inert)
        except Exception as caught:
            error = first_cause(caught)
            response = Response(status_code=400) if isinstance(error, ClientDisconnect) else failure(error)
            if not status:
                await response(scope, receive, inert)
        who = scope["caller"].name if "caller" in scope else "-"
        log.info("%s %s %s %d", who, scope["method"], printable(scope["raw_path"][:300]), status)


def make(engine: Engine) -> FastAPI:
    app = FastAPI(title="archops", version=__version__, docs_url=None, redoc_url=None, redirect_slashes=False)
    app.state.site = Site(engine)
    for routes in (admin, storage, metadata, control, collections, peer):
        app.include_router(routes.router)

    async def explain(_: Request, error: Exception) -> Response:
        return failure(error)

    for kind in (RequestValidationError, HTTPException):
        app.add_exception_handler(kind, explain)
    app.add_middleware(Gate, engine=engine)
    return app
