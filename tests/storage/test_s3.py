"""S3: against SeaweedFS, and against moto for what only Amazon has."""

import json
from datetime import UTC, datetime, timedelta
from urllib.request import Request, urlopen

import pytest

from archops.storage import Content, Full, Info, StoreError, Unreachable
from archops.storage.s3 import uploads
from tests.places import LARGE, aclosing_store, copies_in, flags, opened, reasons, stocked
from tests.servers import SECRET
from tests.storage.test_webdav import door
from tests.world import FILES, read_tree, write_tree


def at(place, key):
    bucket, _, prefix = place[0].removeprefix("s3://").partition("/")
    return {"Bucket": bucket, "Key": f"{prefix}/{key}"}


def unfinished(server, place):
    where = at(place, "")
    found = server.client().list_multipart_uploads(Bucket=where["Bucket"], Prefix=where["Key"])
    return sorted(upload["Key"].removeprefix(where["Key"]) for upload in found.get("Uploads", ()))


@pytest.mark.slow
def test_an_object_is_judged_by_its_bytes_and_a_plan_counts_them(cli, tmp_path, seaweed):
    stocked(cli, tmp_path, place := seaweed.place(), files := FILES | {"large": LARGE}, copies=2)
    client, size = seaweed.client(), sum(map(len, files.values()))
    head = client.head_object(**at(place, "c/large"))
    assert head["ETag"].endswith('-3"')
    plan = {each["store"]: each["bytes_read_out"] for each in cli("audit", "--all", "--dry-run")["plan"]}
    assert plan == {"far": size, "disk": 0}
    cli("store", "add", "new", "new")
    for ends in (("far", "new"), ("new", "far"), ("disk", "new")):
        expected = {"far": size} if ends[0] == "far" else {}
        assert cli("migrate", *ends, "--dry-run")["plan"]["bytes_read_out"] == expected
    assert '20.1 MB from "far"' in cli("migrate", "far", "new", "--dry-run", text=True)

    client.put_object(**at(place, "c/large"), Body=(bad := b"x" + LARGE[1:]), Metadata=head["Metadata"])
    client.delete_object(**at(place, "c/a.txt"))
    found = cli("audit", "--all", "--store", "far", code=1)
    assert (found["ok"], found["corrupt"], found["missing"]) == (2, 1, 1)
    assert cli("repair")["repaired"] == 2
    held = seaweed.held(place[0])
    assert copies_in(held) == files and [d for k, d in held.items() if "quarantine" in k] == [bad]


@pytest.mark.slow
def test_wrong_s3_credentials_judge_and_delete_nothing_and_are_not_repeated(
    cli, tmp_path, seaweed, monkeypatch
):
    stocked(cli, tmp_path, place := seaweed.place(), FILES)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "a-wrong-secret")
    said = [cli("audit", "--all", code=3), cli("migrate", "far", "disk", "--yes", code=3), cli("log")]
    assert (said[0]["unchecked"], said[0]["checked"]) == (3, 0) and "SignatureDoesNotMatch" in reasons(
        said[0]
    )
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY"), monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    assert "no S3 credentials" in reasons(cli("audit", "--all", code=3))
    written = json.dumps(said).encode() + b"".join(read_tree(tmp_path / "archive").values())
    assert b"a-wrong-secret" not in written and SECRET.encode() not in written
    assert copies_in(seaweed.held(place[0])) == FILES


async def test_no_upload_is_left_open_by_a_broken_stream_or_a_dead_process(seaweed, monkeypatch):
    async def broken():
        yield LARGE[: 9 << 20]
        raise StoreError("the source broke off")

    place, client = seaweed.place(), seaweed.client()
    for key in ("c/again", "c/forgotten"):
        upload = client.create_multipart_upload(**at(place, key))["UploadId"]
        client.upload_part(**at(place, key), UploadId=upload, PartNumber=1, Body=b"part")
    async with aclosing_store(opened(*place)) as store:
        with pytest.raises(StoreError, match="broke off"):
            await store.save(b"c/again", Content(Info(len(LARGE)), broken))
    assert (unfinished(seaweed, place), seaweed.held(place[0])) == (["c/forgotten"], {})
    monkeypatch.setattr(uploads, "_ABANDONED", timedelta(days=-1))
    async with aclosing_store(opened(*place)) as store:
        await store.save(b"c/other", Content.of(b"x"))
    assert unfinished(seaweed, place) == []


@pytest.mark.parametrize(
    ("method", "answer", "kind"),
    [
        ("PUT", (507, {}, b"<Error><Code>XMinioStorageFull</Code></Error>"), Full),
        ("GET", (404, {}, b"<html>No such page</html>"), Unreachable),
        ("GET", (200, {}, b"<html>Please log in</html>"), Unreachable),
        ("GET", (503, {}, b"<Error><Code>SlowDown</Code></Error>"), Unreachable),
    ],
)
async def test_a_full_bucket_or_a_proxys_page_is_neither_bytes_nor_absence(moto, method, answer, kind):
    with door(moto, lambda request: request.command == method and "/c/" in request.path and answer) as front:
        async with aclosing_store(opened(moto.place()[0], {"endpoint": front.url})) as store:
            with pytest.raises(kind):
                await (store.save(b"c/f", Content.of(b"")) if method == "PUT" else store.get(b"c/f"))


def test_parts_grow_so_that_the_largest_object_has_ten_thousand_at_most():
    assert uploads.part_size(10**9, uploads.PART) == uploads.PART
    assert uploads.part_size(5 << 40, uploads.PART) * 10_000 >= 5 << 40


@pytest.mark.slow
async def test_a_large_object_is_renamed_in_parts(seaweed, monkeypatch):
    monkeypatch.setattr(uploads, "COPY_PART", 6 << 20)
    async with aclosing_store(opened(*(place := seaweed.place()))) as store:
        await store.save(b"c/old", Content.of(LARGE))
        await store.rename(b"c/old", b"c/new")
    assert seaweed.held(place[0]) == {"c/new": LARGE}


async def test_boto3_and_the_shortcut_give_and_store_the_same(seaweed, monkeypatch):
    async with aclosing_store(opened(*seaweed.place(), storage_class="STANDARD_IA")) as store:
        content = Content(Info(5, 1_234_567_890_123_456_789), b"bytes")
        await store.save(b"c/by boto3 %41+\xc3\xa9", content)
        first = await store.get(b"c/by boto3 %41+\xc3\xa9")
        called, boto3 = [], store._bucket.blocking
        monkeypatch.setattr(
            store._bucket, "blocking", lambda name, **kw: called.append(name) or boto3(name, **kw)
        )
        await store.save(b"c/short %41+\xc3\xa9", content)
        assert await store.get(b"c/short %41+\xc3\xa9") == first == content and called == ["head_object"]
        assert (await store._head(b"c/short %41+\xc3\xa9"))["StorageClass"] == "STANDARD_IA"


@pytest.mark.slow
def test_a_folder_of_more_than_one_page_is_adopted_whole(cli, seaweed):
    place, client = seaweed.place(), seaweed.client()
    for name in (*(f"f{n}" for n in range(1100)), "folder/", "rub\x7fout"):
        client.put_object(**at(place, f"c/{name}"), Body=b"" if name == "folder/" else name.encode())
    cli("init", "--copies", "1")
    cli("store", "add", "far", *flags(place))
    adopted = cli("adopt", "c", "--store", "far", code=3)
    assert (adopted["added"], adopted["failed"]) == (1100, 1) and "cannot hold this name" in reasons(adopted)


def restores_take(moto, progression):
    transition = {"progression": progression, "times": 10**6}
    body = json.dumps({"model_name": "s3::keyrestore", "transition": transition}).encode()
    url = f"{moto.endpoint}/moto-api/state-manager/set-transition"
    urlopen(Request(url, body, {"Content-Type": "application/json"})).close()


@pytest.mark.slow
def test_a_move_to_a_cold_class_keeps_its_source_until_the_object_was_restored_and_read(cli, tmp_path, moto):
    cli("init", "--copies", "1")
    cli("store", "add", "disk", "disk")
    cli("ingest", write_tree(tmp_path / "source", FILES), "--collection", "c")
    added = cli("store", "add", "far", *flags(place := moto.place(), storage_class="deep_archive"))
    assert "first restores it" in added["warnings"][0]
    restores_take(moto, "manual")
    waiting = cli("migrate", "disk", "far", "--yes", code=3)
    assert (waiting["moved"], waiting["blocked"]) == (0, 3) and "takes hours" in reasons(waiting)
    assert read_tree(tmp_path / "disk/c") == FILES
    assert moto.client().head_object(**at(place, "c/a.txt"))["StorageClass"] == "DEEP_ARCHIVE"
    audit = cli("audit", "--all", "--store", "far", code=3)
    assert (audit["unchecked"], audit["missing"]) == (3, 0) and "needs recall" in reasons(audit)
    restores_take(moto, "immediate")
    assert cli("migrate", "disk", "far", "--yes")["moved"] == 3 and read_tree(tmp_path / "disk/c") == {}
    cli("restore", "c", "out")
    assert read_tree(tmp_path / "out") == FILES


@pytest.mark.slow
def test_an_object_that_a_lifecycle_rule_froze_is_restored_and_then_judged(cli, tmp_path, moto):
    stocked(cli, tmp_path, place := moto.place(), FILES)
    restores_take(moto, "immediate")
    for name, data in (("a.txt", b"alpha"), ("d/b.txt", b"rotten")):
        moto.client().put_object(**at(place, f"c/{name}"), Body=data, StorageClass="GLACIER")
    found = cli("audit", "--all", code=1)
    assert (found["ok"], found["corrupt"], found["unchecked"]) == (2, 1, 0)


def test_object_lock_blocks_a_move_and_the_copy_still_counts(cli, tmp_path, moto):
    (client := moto.client()).create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
    stocked(cli, tmp_path, place := moto.place("locked"), FILES)
    retention = {"Mode": "COMPLIANCE", "RetainUntilDate": datetime(2200, 1, 1, tzinfo=UTC)}
    client.put_object_retention(**at(place, "c/a.txt"), Retention=retention)
    moved = cli("migrate", "far", "disk", "--yes", code=3)
    assert (moved["moved"], moved["blocked"]) == (2, 1) and "Object Lock keeps it until 2200" in reasons(
        moved
    )
    assert copies_in(moto.held(place[0])) == {"a.txt": b"alpha"}
    assert [copy["verdict"] for copy in cli("show", "c", "a.txt")["versions"][0]["copies"]] == ["ok", "ok"]


@pytest.mark.slow
def test_one_bucket_name_at_two_providers_is_two_places_and_at_one_is_not(cli, seaweed, moto):
    cli("init")
    for name, server in (("one", seaweed), ("two", moto)):
        cli("store", "add", name, "s3://bucket/shared", f"--set=endpoint={server.endpoint}")
    respelt = f"--set=endpoint={seaweed.endpoint}/"
    assert "lies inside the store" in str(
        cli("store", "add", "three", "s3://bucket/shared/in", respelt, code=2)
    )
