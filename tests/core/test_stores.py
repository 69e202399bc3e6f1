import pytest

from archops.core import Refused, decisions
from archops.core.estate import Mode
from archops.storage import StoreError
from tests.world import FILES, failing, read_tree, write_tree


@pytest.mark.parametrize("location", ["one", "one/../one", "link", "one/inner", "link/inner", "."])
async def test_a_store_that_is_or_overlaps_another_is_refused(world, location):
    await world.add("one")
    (world.root / "link").symlink_to("one")
    before = read_tree(world.root / "one")
    with pytest.raises(Refused, match="never its own backup"):
        await world.archive.add_store("other", f"{world.root}/{location}")
    assert read_tree(world.root / "one") == before
    assert not (world.root / "one/inner").exists()
    assert [path.name for path in (world.home / "stores").iterdir()] == ["one.yaml"]


@pytest.mark.parametrize("location", ["theirs", "theirs/inner"])
async def test_another_archives_store_is_refused(world, location):
    marker = b'{"format": 1, "store": "s", "archive": "other", "name": "theirs"}'
    write_tree(world.root / "theirs", {".archops/store.json": marker})
    with pytest.raises(Refused, match=r"another archive|inside the store"):
        await world.archive.add_store("mine", world.root / location)
    assert read_tree(world.root / "theirs") == {".archops/store.json": marker}


async def test_a_missing_parent_is_taken_for_an_unmounted_volume(world):
    with pytest.raises(Refused, match="mounted"):
        await world.archive.add_store("one", world.root / "mnt/disk/one")


@pytest.mark.parametrize(
    ("settings", "says"), [({"bwlimit": "fast"}, "not a rate"), ({"colour": "red"}, "no option")]
)
async def test_wrong_settings_are_refused_before_anything_is_made(world, settings, says):
    with pytest.raises(Refused, match=says):
        await world.archive.add_store("one", world.root / "one", settings=settings)
    assert not (world.root / "one").exists()


async def test_a_store_test_leaves_nothing_and_names_what_fails(world):
    await world.add("one")
    assert await world.archive.test_store("one") == {}
    assert list(read_tree(world.root / "one")) == [".archops/store.json"]
    world.faults["one"] = failing("rename", StoreError("not supported"))
    assert await world.archive.test_store("one") == {"rename never replaces": "not supported"}


async def test_a_store_may_move_but_not_to_a_place_without_its_marker(world):
    await world.stock()
    (world.root / "one").rename(world.root / "moved")
    (world.root / "empty").mkdir()
    with pytest.raises(Refused, match="no store marker"):
        await world.set("one", location=str(world.root / "empty"))
    await world.set("one", location=str(world.root / "moved"))
    assert (await world.archive.audit(all=True)).ok == 6


async def test_only_an_emptied_store_retires_and_then_takes_no_copies(world):
    await world.stock()
    await world.add("new")
    with pytest.raises(Refused, match="still holds 3 copies"):
        await world.archive.retire_store("one")
    await world.archive.migrate("one", "new")
    await world.archive.retire_store("one")
    world.unmount("one")
    assert (await world.archive.status()).exit_code == 0
    with pytest.raises(Refused, match="retired"):
        await world.archive.migrate("new", "one")


async def test_a_store_whose_file_was_removed_is_unreachable_not_forgotten(world):
    await world.stock()
    (world.home / "stores/one.yaml").unlink()
    status = await world.archive.status()
    assert (status.exit_code, status.stores[0].state, status.stores[0].copies) == (
        1,
        "unreachable",
        3,
    )  # its site is unknown


async def test_an_offline_store_is_not_touched_and_never_reported_as_fine(world):
    await world.stock()
    await world.mode("one", Mode.OFFLINE)
    world.faults["one"] = lambda *_: pytest.fail("an offline store was used")
    assert (await world.archive.audit(all=True)).unchecked == 3
    assert (await world.archive.status()).exit_code == 3
    assert await world.restored() == FILES


async def test_what_if_names_the_files_that_a_store_or_a_site_would_take_with_it(world):
    await world.levels("default: {copies: 2}")
    await world.add("one", "two", site="here")
    await world.archive.ingest(write_tree(world.source, FILES), "c")
    world.at("two", "a.txt").unlink()
    await world.archive.audit(all=True)
    loss = await world.engine.read(lambda tx: decisions.what_if(tx, store="one"))
    assert (loss.lost, loss.at_risk, loss.examples[0]) == (1, 2, ("lost", "c", b"a.txt"))
    assert (await world.engine.read(lambda tx: decisions.what_if(tx, site="here"))).lost == 3
