"""WebDAV against WsgiDAV, and through a door that redirects as dCache's does, or misbehaves."""

import http.client
import json
import ssl
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
import trustme

from archops.storage import Content, Full, Info, NotFound, StoreError, Unreachable
from tests.places import LARGE, aclosing_store, copies_in, opened, reasons, stocked
from tests.servers import SECRET, SecureDav
from tests.world import FILES, read_tree

BASIC = "Basic a2VlcGVyOmR1bW15LXNlY3JldC0wMTIzNDU2Nzg5"


@contextmanager
def door(dav, answer=lambda request: None, tls=None):
    """Passes a request on to WsgiDAV, unless `answer` gives a status, headers and a body for it."""

    class Handler(BaseHTTPRequestHandler):
        def __getattr__(self, name):
            if name.startswith("do_"):
                return self.serve
            raise AttributeError(name)

        def serve(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            server.seen.append((self.command, self.headers.get("Authorization")))
            status, headers, body = answer(self) or self.pass_on(body)
            self.send_response(status)
            for name, value in ({"Content-Length": len(body)} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        def pass_on(self, body):
            with closing(http.client.HTTPConnection("127.0.0.1", dav.port)) as onward:
                onward.request(self.command, self.path, body, {**self.headers, "Authorization": BASIC})
                response = onward.getresponse()
                return response.status, {}, response.read()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.seen, server.url = [], f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def through(server, place, **settings):
    return f"webdav+{server.url}/{place[0].rpartition('/')[2]}", settings


async def test_transfers_follow_a_door_to_its_pool_which_gets_no_token(dav, tmp_path):
    def to_pool(request):
        return request.command in ("GET", "PUT") and (307, {"Location": pool.url + request.path}, b"")

    (token := tmp_path / "token").write_text("first\n")
    place, files = dav.place(), {"c/small": b"bytes", "c/large": LARGE[: 3 << 20]}
    with door(dav) as pool, door(dav, to_pool) as front:
        async with aclosing_store(opened(*through(front, place, token_file=str(token)))) as store:
            for key, data in files.items():
                await store.save(key.encode(), Content(Info(len(data)), Content.of(data).stream))
                token.write_text("renewed\n")
                assert await (await store.get(key.encode())).read() == data
    assert dav.held(place[0]) == files
    assert set(pool.seen) == {("PUT", None), ("GET", None)}
    assert {said for _, said in front.seen} == {"Bearer first", "Bearer renewed"}


@pytest.mark.parametrize(
    ("method", "answer", "says"),
    [
        ("GET", (404, {}, b""), "GET with 404"),
        ("GET", (200, {}, b"<html>Please log in</html>"), "more than the 5 bytes"),
        ("GET", (200, {"Content-Length": 5}, b"by"), "broke off"),
        ("GET", (302, {"Location": "/round"}, b""), "in a circle"),
        ("PROPFIND", (200, {}, b"<html>Please log in</html>"), "PROPFIND with 200"),
        ("PROPFIND", (207, {}, b"<multistatus xmlns='DAV:'><response>"), "garbled"),
        ("PROPFIND", (207, {}, b"<multistatus xmlns='DAV:'/>"), "does not tell its size"),
        ("PROPFIND", (403, {}, b""), "403"),
        ("PROPFIND", (503, {}, b""), "503"),
    ],
)
async def test_a_strange_answer_is_neither_a_digest_nor_absence(dav, method, answer, says):
    with door(dav, lambda request: broken and request.command == method and answer) as front:
        async with aclosing_store(opened(*through(front, dav.place()))) as store:
            broken = False
            await store.save(b"file", Content.of(b"bytes"))
            broken = True
            with pytest.raises(StoreError, match=says) as failure:
                await store.checksum(b"file", "sha256")
    assert not isinstance(failure.value, NotFound)


async def test_a_move_that_the_server_only_claims_is_a_failure(dav):
    with door(dav, lambda request: request.command == "MOVE" and (201, {}, b"")) as front:
        async with aclosing_store(opened(*through(front, dav.place()))) as store:
            await store.save(b"old", Content.of(b"bytes"))
            with pytest.raises(StoreError, match="not at its new name"):
                await store.rename(b"old", b"new")


async def test_a_full_server_says_so(dav):
    with door(dav, lambda request: request.command == "PUT" and (507, {}, b"")) as front:
        async with aclosing_store(opened(*through(front, dav.place()))) as store:
            with pytest.raises(Full):
                await store.save(b"file", Content.of(b"bytes"))


@pytest.mark.slow
async def test_a_certificate_is_verified(tmp_path):
    with SecureDav(tmp_path / "dav") as server:
        async with aclosing_store(opened(*server.place())) as store:
            with pytest.raises(Unreachable, match="certificate verify failed"):
                await store.exists(b"file")
        async with aclosing_store(opened(*(place := server.place()), ca_file=str(server.ca))) as store:
            await store.save(b"file", Content.of(b"bytes"))
    assert server.held(place[0]) == {"file": b"bytes"}


async def test_a_door_that_asks_for_a_client_certificate_gets_it(dav, tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.configure_trust(tls)
    tls.verify_mode = ssl.CERT_REQUIRED
    authority.cert_pem.write_to_path(ca := str(tmp_path / "ca.pem"))
    authority.issue_cert("keeper").private_key_and_cert_chain_pem.write_to_path(
        own := str(tmp_path / "own.pem")
    )
    with door(dav, tls=tls) as front:
        async with aclosing_store(opened(*through(front, place := dav.place(), ca_file=ca))) as store:
            with pytest.raises(Unreachable):
                await store.exists(b"file")
        async with aclosing_store(opened(*through(front, place, ca_file=ca, cert_file=own))) as store:
            await store.save(b"file", Content.of(b"bytes"))
    assert dav.held(place[0]) == {"file": b"bytes"}


async def test_a_redirect_from_https_to_http_is_followed_only_if_that_is_allowed():
    asked = httpx.Request("GET", "https://127.0.0.1:1/file")
    response = httpx.Response(302, headers={"Location": "http://127.0.0.1:2/pool"}, request=asked)
    with pytest.raises(Unreachable, match="http_redirects=true"):
        opened("webdav+https://127.0.0.1:1/x", {})._client.redirect(response)
    allowed = opened("webdav+https://127.0.0.1:1/x", {"http_redirects": "true"})
    assert allowed._client.redirect(response) == "http://127.0.0.1:2/pool"


@pytest.mark.slow
def test_a_wrong_or_absent_password_judges_and_deletes_nothing_and_is_not_repeated(
    cli, tmp_path, dav, monkeypatch
):
    stocked(cli, tmp_path, place := dav.place(), FILES)
    monkeypatch.setenv("DAV_PASSWORD", "a-wrong-secret")
    said = [cli("audit", "--all", code=3), cli("migrate", "far", "disk", "--yes", code=3), cli("log")]
    assert (said[0]["unchecked"], said[0]["checked"]) == (3, 0) and "check the credentials" in reasons(
        said[0]
    )
    monkeypatch.delenv("DAV_PASSWORD")
    assert "must hold the password" in reasons(cli("audit", "--all", code=3))
    written = json.dumps(said).encode() + b"".join(read_tree(tmp_path / "archive").values())
    assert b"a-wrong-secret" not in written and SECRET.encode() not in written
    assert copies_in(dav.held(place[0])) == FILES
