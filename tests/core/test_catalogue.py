import re
import sqlite3
from pathlib import Path

import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import create_engine

import archops
from archops.core import Archive, ArchopsError, Refused, proofs
from archops.core.catalogue import database, tables
from archops.storage import StoreError
from archops.storage.local.mounts import Whereabouts
from tests.world import edit, failing, rot


def test_the_revisions_build_the_schema_that_the_models_describe(blank):
    engine = create_engine(f"sqlite:///{blank}/catalogue.db")
    with engine.connect() as connection:
        context = MigrationContext.configure(connection)
        assert (context.get_current_revision(), compare_metadata(context, tables.metadata)) == (
            tables.REVISION,
            [],
        )
    engine.dispose()


@pytest.mark.parametrize(
    "change", ["DELETE FROM event", "UPDATE event SET actor = 'x'", "UPDATE version SET digest = ''"]
)
async def test_events_and_digests_cannot_be_rewritten(world, change):
    await world.stock()
    with pytest.raises((sqlite3.IntegrityError, psycopg.IntegrityError)):
        world.sql(change)


async def test_every_change_to_a_file_has_its_event(world):
    await world.stock({"a": b"a"})
    await world.add("new")
    rot(world.at("one", "a"))
    await world.archive.audit(all=True)
    await world.archive.repair()
    await world.archive.migrate("one", "new")
    edit(world.source / "a", b"second")
    await world.archive.ingest(world.source, "c")
    kinds = " ".join(row[0] for row in world.sql("SELECT kind FROM event WHERE file_id > 0 ORDER BY id"))
    assert (
        kinds
        == "added copied copied corrupt quarantined repaired copied moved shelved shelved added copied copied"
    )


async def test_a_retiring_copy_no_longer_counts(world):
    await world.levels("default: {copies: 1}")
    await world.stock({"a": b"a"}, ["one"])
    await world.add("new")
    world.faults["one"] = failing("delete", StoreError("busy"))
    await world.archive.migrate("one", "new")
    await world.levels("default: {copies: 2}")
    assert (await world.archive.status()).at_risk == 1


async def test_only_a_proof_deletes():
    package = Path(archops.__file__).parent
    sources = [path for layer in ("core", "console") for path in (package / layer).rglob("*.py")]
    deleting = {
        path.name for path in sources if re.search(r"\.delete_many\(|store\.delete\(", path.read_text())
    }
    assert deleting == {"proofs.py"}
    with pytest.raises(TypeError):
        proofs.Proof(None, object())
    with pytest.raises(ValueError, match="without a proof"):
        await proofs.discard(None, [b"c/a"])
    with pytest.raises(ValueError, match="without a proof"):
        await proofs.supersede(None, [b".archops/manifests/000000001.jsonl"])


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ("UPDATE alembic_version SET version_num = '9999'", "newer archops"),
        ("UPDATE identity SET archive = 'other'", "not this archive's catalogue"),
    ],
)
async def test_a_newer_or_foreign_catalogue_is_refused(world, change, says):
    world.sql(change)
    with pytest.raises(Refused, match=says):
        await world.open()


@pytest.mark.sqlite
async def test_an_older_catalogue_is_backed_up_before_its_upgrade(world, monkeypatch):
    await world.stock()
    name = f"catalogue.db.revision-{tables.REVISION}"
    monkeypatch.setattr(tables, "REVISION", "9999")
    async with Archive.open(world.home, read_only=True) as archive:
        assert (await archive.status()).healthy == 3 and not (world.home / name).exists()
    await world.open()
    backup = sqlite3.connect(world.home / name)
    assert backup.execute("SELECT count(*) FROM copy").fetchone() == (6,)
    backup.close()


@pytest.mark.parametrize(("content", "says"), [(None, "is missing"), (b"junk" * 999, "not a database")])
@pytest.mark.sqlite
async def test_a_missing_or_garbled_catalogue_is_never_taken_for_an_empty_archive(world, content, says):
    await world.close()
    path = world.home / "catalogue.db"
    path.write_bytes(content) if content else path.unlink()
    with pytest.raises(ArchopsError, match=says):
        await world.open()


@pytest.mark.parametrize("filesystem", ["nfs4", "cifs"])
async def test_a_catalogue_on_a_network_file_system_is_refused_with_the_cause(
    tmp_path, monkeypatch, filesystem
):
    monkeypatch.setattr(database, "whereabouts", lambda path: Whereabouts("0:1", filesystem, path))
    with pytest.raises(Refused, match=f"network file system \\({filesystem}\\)"):
        async with Archive.create(tmp_path / "new"):
            pass
