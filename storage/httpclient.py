"""Requests to an HTTP server: credentials, TLS and redirects, with failures in the contract's terms."""

import base64
import os
import ssl
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager

import anyio
import httpx

from archops.storage import errors
from archops.storage.errors import StoreError, Unreachable
from archops.storage.options import Options, scrubbed

OPTIONS = (
    "username", "password_env", "password_file", "token_env", "token_file", "ca_file", "cert_file", "key_file",
    "http_redirects",
)  # fmt: skip
_HOPS = 6
_WRITING: dict[int, type[StoreError]] = {
    400: errors.BadName, 412: errors.Taken, 414: errors.BadName, 423: errors.Locked, 507: errors.Full,
}  # fmt: skip


def failure(response: httpx.Response) -> StoreError:
    """What a status that was not hoped for means. Only the status is repeated: a body may quote the request."""
    status, method = response.status_code, response.request.method
    message = f"the server answered {method} with {status} {httpx.codes.get_reason_phrase(status)}".strip()
    if status in (401, 407):
        return Unreachable(f"{message}; check the credentials")
    if status in (408, 429, 502, 503, 504):
        return Unreachable(message, transient=True)
    if method == "GET" and status in (403, 500):
        return errors.Unreadable(message, transient=status == 500)
    if method in ("GET", "PROPFIND"):
        return StoreError(message, transient=status == 500)
    return _WRITING.get(status, StoreError)(message)


class Client:
    """One server's connections. `options` may hold any of `OPTIONS`."""

    def __init__(self, root: httpx.URL, user: str | None, options: Options, timeout: float) -> None:
        self._root, self._options, self._timeout = root, options, timeout
        self._user = options.text("username") or user
        if options.names_secret("password") and (options.names_secret("token") or not self._user):
            raise StoreError("a password goes with a username, and not with a token")
        self.has_secret = options.names_secret("password") or options.names_secret("token")
        self._files = [options.path(name) for name in ("ca_file", "cert_file", "key_file")]
        self._may_downgrade = options.flag("http_redirects")
        self._http: httpx.AsyncClient | None = None

    def _client(self) -> httpx.AsyncClient:
        if self._http is None:
            ca, certificate, key = self._files
            try:
                folder = ca if ca and os.path.isdir(ca) else None
                tls = ssl.create_default_context(cafile=None if folder else ca, capath=folder)
                if certificate:
                    tls.load_cert_chain(certificate, key, password="")
            except OSError as error:
                raise Unreachable(
                    f"ca_file, cert_file or key_file cannot be used: {error.strerror}"
                ) from None
            limits = httpx.Limits(max_connections=None, max_keepalive_connections=32)
            headers = {"Accept-Encoding": "identity", "Cache-Control": "no-cache"}
            self._http = httpx.AsyncClient(verify=tls, timeout=self._timeout, limits=limits, headers=headers)
        return self._http

    async def close(self) -> None:
        if self._http is not None:
            await self._http.aclose()
            self._http = None

    def _credentials(self, to: httpx.URL) -> dict[str, str]:
        """Read for each request, because tokens are renewed; and sent to no other server."""
        if (to.scheme, to.host, to.port) != (self._root.scheme, self._root.host, self._root.port):
            return {}
        if token := self._options.secret("token"):
            if not token.isascii():
                raise Unreachable("the token has characters that no token has")
            return {"Authorization": f"Bearer {token.strip()}"}
        if password := self._options.secret("password"):
            return {
                "Authorization": "Basic " + base64.b64encode(f"{self._user}:{password}".encode()).decode()
            }
        return {}

    @contextmanager
    def explained(self, removes: bool = False) -> Iterator[None]:
        try:
            yield
        except httpx.TimeoutException as error:
            hung = removes and isinstance(error, httpx.ReadTimeout)
            raise (errors.Hung if hung else Unreachable)(f"no answer within {self._timeout:g} s") from None
        except httpx.ConnectError as error:
            raise Unreachable(f"cannot connect: {scrubbed(str(error)) or 'no answer'}") from None
        except (httpx.NetworkError, httpx.RemoteProtocolError, ssl.SSLError):
            raise Unreachable("the connection broke off", transient=True) from None
        except (httpx.HTTPError, httpx.InvalidURL) as error:  # its text may quote a header
            raise Unreachable(f"the request failed ({type(error).__name__})") from None

    def redirect(self, response: httpx.Response) -> httpx.URL | None:
        """Where the same request is to go instead."""
        moved = (301, 302, 307, 308, *([303] if response.request.method == "GET" else []))
        if response.status_code not in moved or "Location" not in response.headers:
            return None
        with self.explained():
            to = response.url.join(response.headers["Location"])
        if self._root.scheme == "https" and to.scheme != "https" and not self._may_downgrade:
            raise Unreachable(
                "the server redirects from HTTPS to HTTP; to allow that, set http_redirects=true"
            )
        return to

    @asynccontextmanager
    async def request(
        self, method: str, to: httpx.URL, headers: Mapping[str, str] | None = None,
        body: bytes | AsyncIterator[bytes] | None = None, *, follow: bool = True,
    ) -> AsyncIterator[httpx.Response]:  # fmt: skip
        """The response, with its body unread."""
        for _ in range(_HOPS):
            client = self._client()
            with self.explained(removes=method in ("DELETE", "MOVE")):
                asked = client.build_request(
                    method, to, headers={**(headers or {}), **self._credentials(to)}, content=body
                )
                response = await client.send(asked, stream=True)
            try:
                if not follow or (onward := self.redirect(response)) is None:
                    yield response
                    return
                to = onward
            finally:
                with anyio.CancelScope(shield=True):
                    await response.aclose()
        raise Unreachable("the server redirects in a circle")

    async def ask(
        self, method: str, to: httpx.URL, headers: Mapping[str, str] | None = None,
        body: bytes | AsyncIterator[bytes] | None = None, *, follow: bool = True,
    ) -> httpx.Response:  # fmt: skip
        async with self.request(method, to, headers, body, follow=follow) as response:
            await self.drain(response)
        return response

    async def drain(self, response: httpx.Response) -> None:
        """Read a short body to its end, which keeps the connection for the next request."""
        with self.explained():
            async for _ in response.aiter_raw():
                if response.num_bytes_downloaded > 1 << 16:
                    return
