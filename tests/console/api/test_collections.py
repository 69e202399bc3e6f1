import json

from tests.console.api.serving import batch


def tree(user, **query):
    here = f"/collections/{user.name}/files"
    return {
        f["path"]: user.get(f"{here}/{f['path']}", params=query).content
        for f in user.get(here, params=query).json()["files"]
    }


def test_batches_make_snapshots_that_can_be_read_compared_undone_and_purged(served, user):
    here, doomed = f"/collections/{user.name}", f"only {user.name} has this".encode()
    assert (
        user.post(f"{here}/changes", content=batch({"a": doomed, "d/b": b""}, message="first")).status_code
        == 201
    )
    assert (
        user.post(f"{here}/changes", content=batch({"a": (b"two", 1), "d/b": None, "c": (b"3", 0)})).json()[
            "snapshot"
        ]
        == 2
    )
    assert (tree(user), tree(user, snapshot=1)) == ({"a": b"two", "c": b"3"}, {"a": doomed, "d/b": b""})
    second, first = user.get(f"{here}/history").json()["snapshots"]
    assert (first["message"], first["author"], second["added"], second["changed"], second["deleted"]) == (
        "first",
        user.name,
        1,
        1,
        1,
    )
    differences = user.get(f"{here}/compare?from=1&to=2").json()["differences"]
    assert [(d["path"], d["change"]) for d in differences] == [
        ("a", "changed"),
        ("c", "added"),
        ("d/b", "deleted"),
    ]
    assert user.post(f"{here}/undelete", json={"path": "d"}).status_code == 201
    assert tree(user) == {"a": b"two", "c": b"3", "d/b": b""}

    admin = served.client("admin")
    assert admin.post(f"{here}/purge", json={"path": "a"}).json()["plan"]["versions"] == 1
    assert admin.post(f"{here}/purge", json={"path": "a", "confirm": "yes"}).status_code == 400
    assert len(served.where(doomed)) == 2
    assert admin.post(f"{here}/purge", json={"path": "a", "confirm": user.name}).json()["purged"] == 1
    assert served.where(doomed) == [] and [
        v["version"] for v in user.get(f"{here}/versions/a").json()["versions"]
    ] == [2]


def test_a_batch_with_one_wrong_change_changes_nothing(served, user):
    here, new = f"/collections/{user.name}/changes", {"new": f"never kept for {user.name}".encode()}
    user.post(here, content=batch({"a": b"1", "d/b": b"2"}))
    wrong_digest = json.dumps({"changes": [{"path": "x", "size": 1, "sha256": "0" * 64}]}).encode() + b"\nx"
    for body, status in (
        (batch(new | {"a": (b"x", 0)}), 409), (batch(new | {"a": (None, 2)}), 409), (batch(new | {"none": None}), 409),
        (batch(new | {"a/b": b"x"}), 409), (batch(new | {"d": b"x"}), 409), (batch(new | {"new/x": b"x"}), 409),
        (batch(new | {"../x": b"x"}), 400), (batch(new | {"/x": b"x"}), 400), (batch(new)[:-1], 400),
        (batch(new) + b"x", 400), (batch({}), 400), (b"", 400), (b'{"changes": [{"path": "a"}]}', 400),
        (wrong_digest, 409), (b'{"changes": [' + b"{}," * 500_000 + b"{}]}", 413),
        (batch(dict.fromkeys(map(str, range(10_001)))), 400),
    ):  # fmt: skip
        answer = user.post(here, content=body)
        assert (answer.status_code, bool(answer.json()["error"]["message"])) == (status, True), body[:200]
    assert tree(user) == {"a": b"1", "d/b": b"2"} and served.where(new["new"]) == []
    assert user.post(here, content=batch({"a": None, "a/b": b"3", "d/b": None, "d": b"4"})).status_code == 201
    assert tree(user) == {"a/b": b"3", "d": b"4"}


def test_names_are_bytes(served, user):
    here = f"/collections/{user.name}/files"
    user.put(f"/collections/{user.name}")
    names = ["%FE", "%FF", "a%0Ab%0D%0A", "%250A%20%3F%23"]
    assert [user.put(f"{here}/{name}", content=name).status_code for name in names] == [201] * 4
    assert [user.get(f"{here}/{name}").text for name in names] == names
    page = user.get(here, params={"limit": 3}).json()
    assert [
        file["path_base64"] for file in user.get(here, params={"after": page["next"]}).json()["files"]
    ] == ["/w=="]
    assert (served.root / "one" / user.name / "a\nb\r\n").read_text() == names[2]
