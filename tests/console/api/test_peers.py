"""Archives that hold copies for each other."""

import random
from contextlib import ExitStack
from hashlib import sha256

import anyio
import pytest

from archops.storage import Ability, Kind, Reading
from archops.storage.conformance import CHECKS, run_check
from tests.console.api.serving import Served
from tests.places import AWKWARD, aclosing_store, opened
from tests.world import FILES, read_tree, rot, write_tree


def join(ours, theirs, name, code=0):
    (secret := ours.root / f"{name}.token").write_text(theirs.token(ours.root.name))
    return ours.cli("store", "add", name, f"archops+{theirs.url}", f"--set=token_file={secret}", code=code)


@pytest.mark.slow
def test_the_contract_holds_for_a_peer(served, monkeypatch):
    async def checks():
        async with aclosing_store(opened(f"archops+{served.url}", {"token_env": "PEER"})) as store:
            found = [await run_check(store, name, "holder") for name in CHECKS]
            return found, [e async for page in store.entries() for e in page if e.info.kind == Kind.FILE]

    monkeypatch.setenv("PEER", served.token("peer"))
    found, left = anyio.run(checks)
    assert ([c for c in found if c.outcome != "passed" and "ability" not in c.reason], left) == ([], [])


@pytest.mark.slow
def test_three_servers_survive_one_killed_and_anothers_copy_damaged(tmp_path):
    with ExitStack() as stack:
        a, b, c = sites = [stack.enter_context(Served(tmp_path / name, 2, ["disk"])) for name in "abc"]
        for ours in sites:
            for theirs in (each for each in sites if each is not ours):
                join(ours, theirs, theirs.root.name)
            ours.configure("  all: {copies: 3}\n  home: {copies: 1, stores: [disk]}", "\nlevels:\n")
        assert "own server" in join(a, a, "self", code=2)["error"]["message"]
        files = {site: {"small": random.randbytes(99), "large": random.randbytes(3 << 20)} for site in sites}
        for site in sites:
            site.cli(
                "ingest", write_tree(site.root / "in", files[site]), "--collection", "c", "--level", "all"
            )
        a.cli(
            "ingest", write_tree(a.root / "private", {"p": b"stays"}), "--collection", "p", "--level", "home"
        )
        assert [len(site.where(data)) for site in sites for data in (*files[a].values(), b"stays")] == [
            1,
            1,
            1,
            1,
            1,
            0,
            1,
            1,
            0,
        ]

        a.cli("backup", "create")
        assert [site for site in sites if list(site.root.rglob("*.db.gz"))] == [a]

        c.stop()
        (
            rot(b.where(files[a]["small"])[0]),
            rot(a.where(files[a]["large"])[0]),
            rot(b.where(files[b]["small"])[0]),
        )
        for site in (a, b):
            for name, data in files[site].items():
                assert site.client("admin").get(f"/collections/c/files/{name}").content == data
        assert a.client("alice").post("/storage/", content=b"while c is down").status_code == 201
        assert len(b.where(b"while c is down")) == 1
        audit = a.cli("audit", "--all", "--collection", "c", code=1)
        assert (audit["corrupt"], audit["missing"], audit["unchecked"]) == (2, 0, 2)
        assert (a.cli("repair")["repaired"], b.cli("repair")["repaired"]) == (2, 1)

        c.start()
        for site in sites:
            assert site.cli("audit", "--all")["unchecked"] == site.cli("status")["at_risk"] == 0
            assert all(len(each.where(data)) == 1 for each in sites for data in files[site].values())
        assert len(read_tree(b.root / "disk/.archops/quarantine")) == 2


@pytest.mark.slow
def test_awkward_names_and_versions_migrate_through_a_peer_and_are_rebuilt_from_it(tmp_path):
    ours = Served(tmp_path / "ours", 1, ["disk"])
    with Served(tmp_path / "theirs", 1, ["disk"]) as theirs:
        ours.cli("ingest", source := write_tree(tmp_path / "in", AWKWARD), "--collection", "c")
        join(ours, theirs, "peer")
        assert ours.cli("migrate", "disk", "peer", "--yes")["moved"] == len(AWKWARD)
        ours.cli("ingest", write_tree(source, {"plain.txt": b"second"}), "--collection", "c")
        assert (theirs.root / "disk/peer@ours/c/plain.txt").read_bytes() == b"second"
        theirs.cli("store", "add", "new", theirs.root / "new")
        theirs.cli("migrate", "disk", "new", "--yes")

        ours.home = tmp_path / "rebuilt"
        ours.cli(
            "rebuild", f"archops+{theirs.url}", f"--set=token_file={ours.root / 'peer.token'}", code=None
        )
        ours.cli("restore", "c", tmp_path / "out")
        assert read_tree(tmp_path / "out") == read_tree(source)
        theirs.cli("token", "revoke", "ours")
        assert ours.cli("audit", "--all", code=3)["unchecked"] == len(AWKWARD) + 1


async def test_a_peer_that_remembers_digests_fails_its_challenge(world):
    """The stand-in has the peer's ability, and answers from memory."""
    await world.stock()
    nonces, said = [], {}

    async def remembering(operation, items, call):
        if operation != "checksum":
            return await call(items)
        for key, asked in items:
            nonce = bytes.fromhex(asked.partition("@")[2])
            nonces.append(nonce)
            if key not in said:
                (reading,) = await call([(key, "sha256")])
                said[key] = Reading(
                    reading.digest
                    + sha256(nonce + (world.root / "two" / key.decode()).read_bytes()).digest(),
                    reading.info,
                )
        return [said[key] for key, _ in items]

    world.abilities["two"], world.faults["two"] = frozenset({Ability.RENAME, Ability.CHALLENGE}), remembering
    await world.open()
    assert (await world.archive.audit(all=True, store="two")).ok == len(FILES)
    assert (await world.archive.audit(all=True, store="two")).corrupt == len(FILES)
    assert len(set(nonces)) == 3 and all(len(nonce) == 16 for nonce in nonces)
