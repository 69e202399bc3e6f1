"""Every route, by every kind of caller; and tokens."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from tests.console.api.serving import Served, batch

SECRET = b"the owner's secret"
CALLERS = "nobody", "stranger", "reader", "writer", "owner", "admin"
OPEN, SIGNED_IN = (200,) * 6, (401, *[200] * 5)
READ, ADMIN = (401, 404, 200, 200, 200, 200), (401, 403, 403, 403, 403, 200)
WRITE, OWN = (401, 404, 403, 200, 200, 200), (401, 404, 403, 403, 200, 200)
FILE, KEY = "/collections/{name}/files/{path}", {"items": [["k"]]}
ROUTES = [
    ("GET", "/control/status", None, OPEN), ("GET", "/control", None, SIGNED_IN),
    ("GET", "/control/caller", None, SIGNED_IN), ("GET", "/metrics", None, SIGNED_IN),
    ("POST", "/control/pause", None, ADMIN), ("POST", "/control/resume", None, ADMIN),
    ("GET", "/openapi.json", None, SIGNED_IN), ("GET", "/data", None, SIGNED_IN),
    ("POST", "/storage/", b"mine", SIGNED_IN), ("POST", "/storage/?collection={name}", b"more", WRITE),
    ("OPTIONS", "/storage/", None, SIGNED_IN), ("OPTIONS", "/storage/{id}", None, SIGNED_IN),
    ("GET", "/storage/{id}", None, READ), ("HEAD", "/storage/{id}", None, READ),
    ("PUT", "/storage/{id}", SECRET, WRITE),
    ("GET", "/storage/admin/{id}", None, READ), ("GET", "/storage/admin/{id}/{field}", None, READ),
    ("PUT", "/storage/admin/{id}", {"level": "default"}, OWN),
    ("GET", "/meta/{id}", None, READ), ("GET", "/meta/{id}/revisions", None, READ),
    ("PUT", "/meta/{id}", {"k": "v"}, WRITE), ("POST", "/meta/{id}", {"k": "v"}, WRITE),
    ("POST", "/meta/", {"store": "one", "collection": "table", "path": "hidden"}, ADMIN),
    ("GET", "/collections", None, SIGNED_IN), ("GET", "/collections/{name}", None, READ),
    ("PUT", "/collections/{name}", None, WRITE), ("GET", "/collections/{name}/files", None, READ),
    ("GET", FILE, None, READ), ("HEAD", FILE, None, READ), ("PUT", FILE, SECRET, WRITE),
    ("GET", "/collections/{name}/versions/{path}", None, READ), ("GET", "/collections/{name}/history", None, READ),
    ("GET", "/collections/{name}/compare?from=0", None, READ),
    ("POST", "/collections/{name}/changes", batch({"new": b"x"}), WRITE),
    ("POST", "/collections/{name}/undelete", {"path": "hidden", "version": 1}, WRITE),
    ("POST", "/collections/{name}/purge", {}, (401, 404, 403, 403, 403, 200)),
    ("GET", "/collections/{name}/shares", None, OWN),
    ("PUT", "/collections/{name}/shares/{user}", {"access": "read"}, OWN),
    ("DELETE", "/collections/{name}/shares/{user}", None, OWN),
    ("DELETE", "/storage/{id}", None, WRITE), ("DELETE", FILE, None, WRITE),
    ("GET", "/peer/", None, SIGNED_IN), ("POST", "/peer/save", b'{"items": [["k", 1, null]]}\nx', SIGNED_IN),
    ("POST", "/peer/exists", KEY, SIGNED_IN), ("GET", "/peer/content?key=k", None, SIGNED_IN),
    ("POST", "/peer/list", {"items": [["", ""]]}, SIGNED_IN),
    ("POST", "/peer/checksum", {"items": [["k", "md5"]]}, SIGNED_IN),
    ("POST", "/peer/rename", {"items": [["k", "l"]]}, SIGNED_IN),
    ("POST", "/peer/delete", {"items": [["l", None]]}, SIGNED_IN),
]  # fmt: skip


def test_the_table_has_every_route(user):
    paths = user.get("/openapi.json").json()["paths"]
    offered = {(method.upper(), path) for path, methods in paths.items() for method in methods}
    assert offered - {(method, route.partition("?")[0]) for method, route, *_ in ROUTES} == set()


@pytest.mark.slow
def test_every_route_by_every_kind_of_caller(tmp_path):
    with Served(tmp_path) as served:
        clients = {name: served.client(None if name == "nobody" else name) for name in CALLERS}
        owner = clients["owner"]
        file = owner.post("/collections/table/changes", content=batch({"hidden": SECRET})).json()["files"][0]
        served.cli("share", "table", "--read", "reader", "--write", "writer")
        names = {"name": "table", "path": "hidden", "id": file["id"], "field": "level", "user": "guest"}
        for method, route, body, expected in ROUTES:
            got = []
            for name, client in clients.items():
                sent = {"json": body} if isinstance(body, dict) else {"content": body}
                answer = client.request(method, route.format(**names), **sent)
                got.append(200 if answer.is_success else answer.status_code)
                if name in ("nobody", "stranger"):
                    assert not any(
                        each in answer.text
                        for each in (SECRET.decode(), file["digest"], file["id"], "hidden")
                    )
                    assert '"table"' not in answer.text or "{name}" in route
                if answer.status_code == 204:
                    owner.post("/collections/table/undelete", json={"path": "hidden"})
            assert tuple(got) == expected, (method, route)


def test_no_search_digest_or_path_reaches_another_users_file(served, user):
    file, other = user.post("/storage/", content=SECRET).json(), served.client("nosy")
    user.put(f"/meta/{file['id']}", json={"k": "v"})
    assert other.post("/storage/", content=b"mine").status_code == 201
    for query in (
        {"digest": file["digest"]},
        {"owner": user.name},
        {"collection": file["collection"]},
        {"meta.k": "v"},
    ):
        assert (
            other.get("/data", params=query).json()["files"]
            == []
            != user.get("/data", params=query).json()["files"]
        )
    assert other.get(f"/storage/{file['id']}").json() == other.get(f"/storage/{'0' * 32}").json()
    assert (
        other.get(f"/collections/storage@nosy/files/%2e%2e/{file['collection']}/{file['id']}").status_code
        == 400
    )
    assert (
        other.get("/peer/content", params={"key": f"../{file['collection']}/{file['id']}"}).status_code == 400
    )
    for name in ("storage@somebody", "peer@somebody", ".archops"):
        assert other.put(f"/collections/{name}").status_code == 400

    shares = f"/collections/{file['collection']}/shares/*"
    assert user.put(shares, json={"access": "write"}).status_code == 400
    assert (
        user.put(shares, json={"access": "read"}).is_success
        and other.get(f"/storage/{file['id']}").content == SECRET
    )
    assert user.delete(shares).is_success and other.get(f"/storage/{file['id']}").status_code == 404


def test_a_token_that_is_revoked_expired_or_made_up_is_refused(served):
    def status(token):
        return served.client(token=token).get("/collections").status_code

    first, second, third = (served.cli("token", "create", "leaver") for _ in range(3))
    assert [status(each["token"]) for each in (first, second, third)] == [200] * 3
    claims = jwt.decode(first["token"], options={"verify_signature": False})
    for forged in (
        jwt.encode(claims, "k" * 64),
        jwt.encode(claims, None, "none"),
        first["token"][:-3],
        "a.b.c",
    ):
        assert status(forged) == 401
    served.cli("token", "revoke", first["id"])
    served.sql("UPDATE token SET expires_at = 1 WHERE id = ?", second["id"])
    assert [status(each["token"]) for each in (first, second, third)] == [401, 401, 200]
    served.cli("token", "revoke", "leaver")
    assert status(third["token"]) == served.client().get("/no/such/route").status_code == 401
    assert (served.home / "token.key").stat().st_mode & 0o777 == 0o600
    assert first["token"] not in json.dumps([served.cli("log"), served.cli("token", "list")]) + served.log


@pytest.mark.slow
def test_tokens_of_an_openid_provider(tmp_path):
    key, foreign = ec.generate_private_key(ec.SECP256R1()), ec.generate_private_key(ec.SECP256R1())

    class Provider(BaseHTTPRequestHandler):
        def do_GET(self):
            public = jwt.algorithms.ECAlgorithm.to_jwk(key.public_key(), True) | {"kid": "1"}
            self.send_response(200), self.end_headers()
            self.wfile.write(
                json.dumps({"keys": [public]} if self.path == "/k" else {"jwks_uri": f"{issuer}/k"}).encode()
            )

    provider, served = HTTPServer(("127.0.0.1", 0), Provider), Served(tmp_path)
    issuer = f"http://127.0.0.1:{provider.server_port}"
    threading.Thread(target=provider.serve_forever, daemon=True).start()
    served.configure(f"server:\n  oidc: {{issuer: '{issuer}', audience: archive, admins: [boss]}}")

    def caller(signer=key, **claims):
        claims = {"iss": issuer, "aud": "archive", "sub": "alice", "exp": time.time() + 600} | claims
        return served.client(token=jwt.encode(claims, signer, "ES256", {"kid": "1"}))

    with served:
        theirs = served.client("alice").post("/storage/", content=SECRET).headers["Location"]
        assert (caller().get(theirs).status_code, caller(sub="boss").get(theirs).content) == (404, SECRET)
        assert (
            caller(sub="a/b@c").post("/storage/", content=b"x").json()["collection"]
            == "storage@oidc:a%2Fb%40c"
        )
        for wrong in (
            caller(foreign),
            caller(aud="other"),
            caller(iss="https://other"),
            caller(exp=1),
            caller(sub=""),
        ):
            assert wrong.get("/collections").status_code == 401
    provider.shutdown()
    provider.server_close()


@pytest.mark.slow
def test_a_pause_holds_every_worker_until_it_is_lifted(tmp_path):
    with Served(tmp_path) as served:
        admin = served.client("admin")
        assert admin.post("/control/pause").json() == {"paused": True}
        assert admin.post("/storage/", content=b"x").status_code == 201
        served.where(b"x")[0].unlink()
        served.cli("audit", "--all", code=1)
        served.cli("worker", "--until-idle", code=None)
        assert len(served.where(b"x")) == 1
        assert any("paused, by admin" in alert["message"] for alert in served.cli("status", code=1)["alerts"])
        assert admin.post("/control/resume").json() == {"paused": False}
        served.cli("worker", "--until-idle", code=None)
        served.cli("jobs", "wait", code=None)
        assert len(served.where(b"x")) == 2
