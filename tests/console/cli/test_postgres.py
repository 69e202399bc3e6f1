"""The commands that put the catalogue in PostgreSQL."""

import pytest

from archops.core import relocation
from archops.core.engine import Engine
from archops.core.errors import ArchopsError
from tests.fleet import Fleet
from tests.servers import SECRET
from tests.world import FILES, read_tree, rot, sql, write_tree

_FORECAST = (
    "horizon: 10y\ncollection: {files: 1000, file_size: 50MB}\ncopies: 2\nsector_half_life: 2000000h\n"
)


@pytest.fixture
def stocked(cli, tmp_path):
    cli("init")
    for name in ("one", "two"):
        cli("store", "add", name, name)
    cli("ingest", write_tree(tmp_path / "source", FILES | {"caf\udce9": b"latin"}), "--collection", "c")
    return tmp_path / "archive"


def test_a_moved_catalogue_says_the_same_and_goes_on_working(cli, stocked, postgres, tmp_path):
    rot(tmp_path / "one/c/a.txt")
    cli("audit", "--all", code=1)
    before = cli("files"), cli("jobs", "list"), cli("log")["events"]
    moved = cli("catalogue", "move", url := postgres.database())
    assert (moved["catalogue"], moved["tables"]["copy"]) == (url, 8)
    (stocked / "catalogue.db").unlink()
    assert (cli("files"), cli("jobs", "list")) == before[:2]
    assert all(event in cli("log", "--limit", "200")["events"] for event in before[2])
    assert cli("repair")["repaired"] == 1
    assert cli("ingest", write_tree(tmp_path / "source", {"new": b"!"}), "--collection", "c")["added"] == 1
    cli("restore", "c", "out")
    assert read_tree(tmp_path / "out") == read_tree(tmp_path / "source")
    assert "already" in cli("catalogue", "move", url, code=2)["error"]["message"]


def test_the_file_that_a_move_leaves_is_never_trusted_again(cli, stocked, postgres, tmp_path):
    before = (stocked / "archive.yaml").read_text()
    cli("catalogue", "move", url := postgres.database())
    cli("ingest", write_tree(tmp_path / "source", {"new": b"!"}), "--collection", "c")
    cli("backup", "create")
    (stocked / "archive.yaml").write_text(before)
    for command in (["status"], ["backup", "create"], ["catalogue", "move", postgres.database()]):
        assert f"has moved to {url}" in cli(*command, code=2)["error"]["message"]
    cli("backup", "restore", "--replace")
    cli("catalogue", "move", postgres.database())
    assert cli("audit", "--all")["ok"] == 10


async def test_a_process_that_was_open_during_a_move_reads_no_more(stocked, postgres):
    async with Engine.open(stocked) as engine:
        await relocation.move(stocked, postgres.database(), engine.around)
        for call in (engine.refresh, engine.estate):
            with pytest.raises(ArchopsError, match="has moved"):
                await call()


def test_a_move_whose_rows_do_not_read_back_changes_nothing(cli, stocked, postgres, monkeypatch):
    from archops.core.catalogue import bulk

    array, url = bulk._array, postgres.database()
    with monkeypatch.context() as patch:
        patch.setattr(bulk, "_array", lambda values: array(values).replace("612e747874", "612e747875"))
        assert "reads back differently" in cli("catalogue", "move", url, code=2)["error"]["message"]
    assert "postgresql://archops" not in (stocked / "archive.yaml").read_text()
    assert cli("audit", "--all")["ok"] == 8
    cli("catalogue", "move", url)
    assert (b"a.txt",) in sql(stocked, "SELECT path FROM file")


def test_a_database_in_use_is_left_alone(cli, stocked, postgres, tmp_path):
    cli("-A", "first", "init", "--catalogue", url := postgres.database())
    owner = sql(tmp_path / "first", "SELECT archive FROM identity")
    for command in (("-A", "second", "init", "--catalogue"), ("catalogue", "move")):
        assert "empty" in cli(*command, url, code=2)["error"]["message"]
    assert sql(tmp_path / "first", "SELECT archive FROM identity") == owner
    assert cli("status")["healthy"] == 4


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgresql://archops@127.0.0.1:{port}/absent", 'database "absent" does not exist'),
        ("postgresql://nobody@127.0.0.1:{port}/postgres", 'role "nobody" does not exist'),
        (f"postgresql://archops:{SECRET}@127.0.0.1:{{port}}/postgres", "pgpass"),
        (f"postgresql://archops@127.0.0.1:{{port}}/postgres?password={SECRET}", "pgpass"),
        (f"postgresql://127.0.0.1:x/{SECRET}@127.0.0.1:{{port}}/postgres", "pgpass"),
        ("postgresql://archops@127.0.0.1:{port}/%ff", "cannot be read"),
        ("postgresql://archops@127.0.0.1:{port}/postgres?colour=red", "cannot be read"),
        ("mysql://127.0.0.1:{port}/postgres", "postgresql://user@host/name"),
    ],
)
def test_a_wrong_url_is_refused_with_its_cause(cli, postgres, tmp_path, url, cause):
    said = cli("init", "--catalogue", url.format(port=postgres.port), code=2, text=True)
    assert cause in said and SECRET not in said
    assert not (tmp_path / "archive/archive.yaml").exists()


@pytest.mark.slow
def test_a_large_sweep_goes_to_the_workers_and_gives_the_same_figures(postgres, tmp_path):
    (model := tmp_path / "model.yaml").write_text(_FORECAST)
    halves = ",".join(f"{n}000000h" for n in range(1, 17))
    sweep = "forecast", "loss", model, "--sweep", "copies=1,2", "--sweep", f"sector_half_life={halves}"
    with Fleet(tmp_path, postgres) as fleet:
        fleet.run("store", "add", "one", tmp_path / "one")
        fleet.start(host=1)
        here = fleet.run(*sweep, "--here")
        assert fleet.sql("SELECT is_called FROM question_id_seq") == [(False,)]
        assert fleet.run(*sweep) == here
        assert fleet.sql("SELECT is_called FROM question_id_seq") == [(True,)]
