"""The routes for single files, through a real server."""

import hashlib
import random
import signal
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from xml.etree import ElementTree

import httpx
import pytest
import trustme

from tests.console.api.serving import Served
from tests.processes import until
from tests.world import read_tree, rot, write_tree

MIB = 1 << 20


def stored(client, data, **headers):
    answer = client.post("/storage/", content=data, headers=headers)
    assert answer.status_code == 201, answer.text
    return "/storage/" + answer.headers["Location"].rpartition("/")[2]


def flip(path, at):
    with path.open("r+b") as file:
        file.seek(at)
        byte = file.read(1)[0]
        file.seek(at)
        file.write(bytes([byte ^ 1]))


def test_a_file_from_its_post_to_its_delete(served, user):
    one, two = random.randbytes(100), random.randbytes(200)
    made = user.post("/storage/", content=one, headers={"Content-Type": "text/html"})
    url, tag = made.headers["Location"], f'"{hashlib.md5(one).hexdigest()}"'
    assert (made.status_code, made.headers["ETag"], len(served.where(one))) == (201, tag, 2)

    got, head = user.get(url), user.head(url)
    assert (got.content, got.headers["Content-Type"], head.headers["Content-Length"]) == (
        one,
        "text/html",
        "100",
    )
    assert got.headers["Content-Disposition"].startswith("attachment") and head.headers["ETag"] == tag
    assert (
        "sandbox" in got.headers["Content-Security-Policy"]
        and got.headers["X-Content-Type-Options"] == "nosniff"
    )
    for header, value, status in (
        ("If-None-Match", tag, 304), ("If-None-Match", f'"x", W/{tag}', 304), ("If-None-Match", '"x"', 200),
        ("If-Modified-Since", made.headers["Last-Modified"], 304), ("If-Modified-Since", "soon", 200),
        ("If-Modified-Since", "Sat, 01 Jan 2000 00:00:00 GMT", 200), ("If-Match", '"x"', 412),
    ):  # fmt: skip
        assert user.get(url, headers={header: value}).status_code == status, (header, value)

    assert user.put(url, content=two, headers={"If-Match": tag}).status_code == 201
    assert user.put(url, content=b"late", headers={"If-Match": tag}).status_code == 412
    assert user.delete(url, headers={"If-Match": tag}).status_code == 412
    assert (user.get(url).content, user.get(url, params={"version": 1}).content) == (two, one)
    assert [user.request(method, url).status_code for method in ("DELETE", "GET", "PUT", "DELETE")] == [
        204,
        404,
        404,
        404,
    ]
    assert [".archops/versions" in str(path) for path in served.where(one) + served.where(two)] == [True] * 4
    assert {e["actor"] for e in served.cli("log", "--collection", f"storage@{user.name}")["events"]} == {
        user.name
    }
    assert user.options("/storage/").headers["Allow"] == "OPTIONS, POST"
    assert user.options(url).headers["Allow"] == "OPTIONS, GET, HEAD, PUT, DELETE"
    assert (user.get("/storage/").status_code, user.post(url).status_code) == (405, 405)


@pytest.mark.parametrize("size", [1000, 9 * MIB + 5])
def test_ranges_of_a_streamed_upload(user, size):
    data = random.randbytes(size)
    url = stored(user, (data[at : at + 70_000] for at in range(0, size, 70_000)))
    middle = size // 2
    for asked, start, stop in (
        ("0-0", 0, 1),
        (f"{middle}-", middle, size),
        ("-7", size - 7, size),
        (f"9-{size * 2}", 9, size),
    ):
        got = user.get(url, headers={"Range": f"bytes={asked}"})
        assert (got.status_code, got.headers["Content-Range"]) == (206, f"bytes {start}-{stop - 1}/{size}")
        assert got.content == data[start:stop]
    assert user.get(url, headers={"Range": f"bytes={size}-"}).status_code == 416
    assert user.get(url, headers={"Range": "bytes=1-2", "If-Range": '"old"'}).content == data


@pytest.mark.parametrize("size", [50, 5 * MIB])
def test_a_damaged_copy_is_passed_over_and_recorded_and_never_sent(served, user, size):
    url = stored(user, data := random.randbytes(size))
    first, second = served.where(data)
    rot(first)
    assert user.get(url).content == data
    places = user.get(url.replace("/storage", "/storage/admin") + "/places").json()["places"]
    assert [place["verdict"] for place in places] == ["corrupt", "ok"]
    rot(second)
    assert (got := user.get(url)).status_code == 500 and got.json()["error"]["code"] == "damaged"


def test_blocks_come_from_whichever_copy_has_them_and_a_download_breaks_off_before_a_bad_one(served, user):
    url = stored(user, data := random.randbytes(6 * MIB))
    first, second = served.where(data)
    flip(first, 1 * MIB), flip(second, 3 * MIB), flip(first, 5 * MIB)
    assert user.get(url).content == data
    flip(second, 5 * MIB + 9)
    came = bytearray()
    with pytest.raises(httpx.RemoteProtocolError), user.stream("GET", url) as answer:
        for chunk in answer.iter_raw():
            came += chunk
    assert came == data[: 5 * MIB]


def test_a_large_file_without_block_digests_is_verified_whole_before_it_is_sent(served, user):
    url = stored(user, data := random.randbytes(5 * MIB))
    served.sql("DELETE FROM blocks")
    flip(served.where(data)[0], 5 * MIB - 1)
    assert user.get(url, headers={"Range": "bytes=-9"}).content == data[-9:]


@contextmanager
def half_sent(served, user, method, url):
    """An upload whose first megabytes have reached the disk."""

    def partial():
        return [
            name for store in ("one", "two") for name in read_tree(served.root / store / ".archops/partial")
        ]

    with socket.create_connection(("127.0.0.1", served.port)) as line:
        head = f"{method} {url} HTTP/1.1\r\nHost: x\r\nAuthorization: {user.headers['Authorization']}\r\n"
        line.sendall(f"{head}Content-Length: {9 * MIB}\r\n\r\n".encode() + b"x" * 4 * MIB)
        until(served.process, partial)
        yield partial


def test_a_second_change_is_refused_while_one_is_under_way_and_a_dropped_upload_leaves_nothing(served, user):
    url = stored(user, b"first")
    with half_sent(served, user, "PUT", url) as partial:
        assert (user.put(url, content=b"second").status_code, user.delete(url).status_code) == (409, 409)
    until(served.process, lambda: not partial() and user.put(url, content=b"third").status_code == 201)
    assert user.get(url, params={"version": 2}).content == b"third"


def test_bad_uploads_are_refused_with_their_cause(served, user):
    for headers, status, words in (
        ({"Content-MD5": "AAAAAAAAAAAAAAAAAAAAAA=="}, 400, "Content-MD5"),
        ({"Content-Type": "no type"}, 400, "text/plain"),
        ({"Content-Encoding": "gzip"}, 400, "as it is"),
    ):  # fmt: skip
        answer = user.post("/storage/", content=b"refused bytes", headers=headers)
        assert (answer.status_code, words in answer.json()["error"]["message"]) == (status, True)
    assert user.post("/storage/", content=(b"x" * MIB for _ in range(49))).status_code == 413
    assert served.where(b"refused bytes") == [] and user.get("/data").json()["files"] == []


def test_the_admin_api_tells_how_a_file_is_kept_and_changes_only_that_files_level(served, user):
    data = random.randbytes(30)
    url, other = (stored(user, each).replace("/storage", "/storage/admin") for each in (data, b"other"))
    facts = user.get(url).json()
    assert (facts["level"], facts["copies"], facts["audit_interval"]) == ("default", 2, "90d")
    assert (facts["digest"], facts["algorithm"]) == (hashlib.sha256(data).hexdigest(), "sha256") and facts[
        "last_check"
    ]
    tree = ElementTree.fromstring(
        user.get(url, headers={"Accept": "text/html, application/xml;q=0.9"}).content
    )
    assert [each.text for each in tree.findall("places/place/store")] == ["one", "two"]
    assert user.get(url, headers={"Accept": "text/html"}).status_code == 406
    assert (user.get(f"{url}/archivable").json(), user.get(f"{url}/colour").status_code) == (
        {"archivable": False},
        400,
    )

    bomb = b'<!DOCTYPE a [<!ENTITY b "c">]><a><level>&b;</level></a>'
    for body in (
        b"",
        b"{}",
        b'{"level": "none"}',
        b'{"archivable": "perhaps"}',
        b'{"colour": 1}',
        b"<a>",
        bomb,
    ):
        assert user.put(url, content=body).status_code == 400, body
    assert user.put(url, json={"check": True}).status_code == 403
    assert user.put(url, json={"level": "single"}).json()["level"] == "single"
    assert user.put(url, content=b"<file><archivable>true</archivable></file>").json()["archivable"] is True
    assert (user.get(other).json()["level"], user.get(url.replace("/admin", "")).content) == ("default", data)
    assert [path.parent.name for path in served.where(data)] == [f"storage@{user.name}@single@archivable"] * 2

    user.put(f"/collections/storage@{user.name}/shares/friend", json={"access": "read"})
    assert served.client("friend").get(url).status_code == 200

    rot(served.where(data)[0])
    job = served.client("admin").put(url, json={"check": True}).json()["job"]
    assert served.cli("jobs", "wait", str(job), code=1)["corrupt"] == 1


def test_metadata_keeps_every_revision_and_the_search_pages_through_it(served, user):
    ids = [stored(user, b"%d" % n).rpartition("/")[2] for n in range(3)]
    first = {"title": "Ärger <b>", "year": 1974, "at": 1.5}
    for fields in (first, {"year": 1975}):
        assert user.put(f"/meta/{ids[0]}", json=fields).status_code == 201
    assert user.get(f"/meta/{ids[0]}").json()["metadata"] == {"year": 1975}
    assert user.get(f"/meta/{ids[0]}", params={"revision": 1}).json()["metadata"] == first
    assert [r["author"] for r in user.get(f"/meta/{ids[0]}/revisions").json()["revisions"]] == [user.name] * 2
    for body, status in (
        (b"[1]", 400),
        (b"{", 400),
        (b'{"a": NaN}', 400),
        (b'{"a": "\\ud800"}', 400),
        (b'{"a":' * 40 + b"1" + b"}" * 40, 400),
        (b"[" * 10**5, 400),
        (b" " * 2 * MIB, 413),
    ):
        assert user.put(f"/meta/{ids[0]}", content=body).status_code == status

    def found(**query):
        return [file["id"] for file in user.get("/data", params=query).json()["files"]]

    assert (found(**{"meta.year": 1975}), found(**{"meta.year": 1974})) == ([ids[0]], [])
    assert (
        found(digest=hashlib.md5(b"1").hexdigest())
        == found(digest=hashlib.sha256(b"1").hexdigest())
        == [ids[1]]
    )
    assert (found(path=ids[2]), found(until="2000-01-01"), found(owner="other")) == ([ids[2]], [], [])
    page = user.get(
        "/data", params={"limit": 2, "owner": user.name, "since": "2000-01-01T00:00+01:00"}
    ).json()
    assert [file["id"] for file in page["files"]] + found(after=page["next"]) == sorted(ids)
    for query in ("limit=0", "since=soon", "digest=zz", "colour=red", 'meta."=1', "path=%00"):
        assert user.get(f"/data?{query}").status_code == 400, query


def test_an_admin_registers_a_file_that_is_in_a_store(served):
    write_tree(served.root / "one/legacy", {"d/old.tif": b"old", "d/other.tif": b"not asked for"})
    admin, wanted = served.client("admin"), {"store": "one", "collection": "legacy", "path": "d/old.tif"}
    assert admin.post("/meta/", json=wanted | {"path": "d/none"}).status_code == 404
    made = admin.post("/meta/", json=wanted | {"metadata": {"k": "v"}})
    assert (made.status_code, made.json()["metadata"]) == (201, {"k": "v"})
    got = admin.get(f"/storage/{made.json()['id']}")
    assert (got.content, got.headers["ETag"]) == (b"old", f'"{hashlib.md5(b"old").hexdigest()}"')
    assert len(admin.get("/collections/legacy/files").json()["files"]) == 1


@pytest.mark.slow
def test_many_clients_at_once(served, user):
    def one(n):
        return user.get(stored(user, b"client %d" % n)).content

    with ThreadPoolExecutor(20) as pool:
        assert list(pool.map(one, range(40))) == [b"client %d" % n for n in range(40)]


@pytest.mark.slow
def test_with_a_store_down_nothing_is_half_stored_and_a_killed_server_leaves_nothing_for_long(tmp_path):
    with Served(tmp_path) as served:
        url = stored(alice := served.client("alice"), b"first")
        (tmp_path / "two").rename(tmp_path / "away")
        answer = alice.put(url, content=b"second")
        assert (answer.status_code, '"two" is unreachable' in answer.json()["error"]["message"]) == (
            503,
            True,
        )
        assert (served.where(b"second"), alice.get(url).content) == ([], b"first")
        assert ".archops" not in str(served.where(b"first")[-1].relative_to(tmp_path))
        (tmp_path / "one").rename(tmp_path / "gone")
        assert alice.get(url).status_code == 503
        (tmp_path / "away").rename(tmp_path / "two"), (tmp_path / "gone").rename(tmp_path / "one")

        with half_sent(served, alice, "PUT", url) as partial:
            served.stop()
        served.start()
        assert alice.put(url, content=b"third").status_code == 201 and not partial()
        assert served.cli("audit", "--all", "--unknown")["unknown"] == []
        assert served.stop(signal.SIGTERM) == 0


@pytest.mark.slow
def test_tls_and_a_read_only_server(tmp_path):
    served, authority = Served(tmp_path), trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        pem := tmp_path / "server.pem"
    )
    served.cli("ingest", write_tree(tmp_path / "source", {"a": b"alpha"}), "--collection", "c")
    assert "TLS" in served.cli("serve", "--tls-cert", tmp_path / "none", code=2)["error"]["message"]
    authority.configure_trust(trust := ssl.create_default_context())
    served.url = served.url.replace("http", "https")
    with served.start("--tls-cert", pem, "--read-only"):
        admin = served.client("admin", verify=trust)
        assert admin.get("/collections/c/files/a").content == b"alpha"
        assert admin.delete("/collections/c/files/a").status_code == 403
        assert (
            "in use"
            in served.cli("serve", "--listen", f"127.0.0.1:{served.port}", code=2)["error"]["message"]
        )


@pytest.mark.slow
def test_a_file_on_tape_answers_202_until_its_recall_is_done(tmp_path, site):
    served, (location, settings) = Served(tmp_path / "served", 1, ()), site.place("hsm")
    served.cli("store", "add", "tape", location, *(f"--set={key}={value}" for key, value in settings.items()))
    with served:
        url = stored(alice := served.client("alice"), b"cold")
        site.to_tape(*site.files(), "T1", 1)
        first = alice.get(url)
        assert (first.status_code, first.headers["Retry-After"]) == (202, "60")
        served.cli("jobs", "wait", str(first.json()["job"]))
        assert alice.get(url).content == b"cold"
