"""From the catalogue to a scenario, and from a policy back to a level."""

import math

import pytest

from archops.config.units import DAY
from archops.core import Refused, levels, observed
from archops.sim.forecast import live
from tests.world import FILES, rot, write_tree

SIZE = sum(map(len, FILES.values()))


async def audited_after(world, days):
    world.clock.advance(days * DAY)
    await world.archive.audit(all=True)
    return await world.engine.read(observed.observe)


async def test_the_damage_that_audits_found_sets_each_stores_rate(world):
    await world.stock()
    rot(world.at("one", "a.txt"))
    world.at("one", "d/b.txt").unlink()
    await audited_after(world, 50)
    seen = await audited_after(world, 50)
    assert (seen.versions, seen.bytes, seen.endangered) == (3, SIZE, 2)
    assert [(store.view.name, store.damaged) for store in seen.stores] == [("one", 2), ("two", 0)]
    assert seen.stores[1].watched == pytest.approx(SIZE * 100 * DAY, rel=1e-3)
    scenario, sources = live.loss_scenario(seen)
    one, two = scenario.used
    assert two.sector_half_life / one.sector_half_life == pytest.approx(3)
    assert any("2 bad" in each.source for each in sources if each.name == "stores.one.sector_half_life")
    assert "2 files at risk or lost" in live.caveats(seen)[0]
    first, second = live.cost_scenario(seen)[0].systems
    assert first.latent / second.latent == pytest.approx(3)


async def test_a_sample_of_a_large_catalogue_gives_the_time_watched(world, monkeypatch):
    await world.stock({f"f{n}": b"0123456789" for n in range(150)})
    monkeypatch.setattr(observed, "SAMPLE", 100)
    seen = await audited_after(world, 10)
    assert [store.watched for store in seen.stores] == pytest.approx([1500 * 10 * DAY] * 2, rel=0.15)


async def test_a_store_added_later_was_not_watched_before(world):
    await world.stock(stores=("one", "two"))
    world.clock.advance(90 * DAY)
    await world.add("three")
    await world.archive.migrate("two", "three")
    seen = await audited_after(world, 10)
    watched = {store.view.name: store.watched / SIZE / DAY for store in seen.stores}
    assert watched == pytest.approx({"one": 100, "three": 10, "two": 0}, rel=1e-3)
    assert [store.name for store in live.loss_scenario(seen)[0].used] == ["one", "three"]


async def test_each_level_is_forecast_by_itself(world):
    await world.levels("{default: {copies: 2}, single: {copies: 1}}")
    await world.stock()
    await world.archive.ingest(write_tree(world.root / "more", {"x": b"x"}), "d", level="single")
    seen = await world.engine.read(observed.observe)
    assert (seen.level_name, seen.versions, seen.other_levels) == ("default", 3, ["single"])
    single = await world.engine.read(lambda tx: observed.observe(tx, "single"))
    assert (single.versions, live.loss_scenario(single)[0].copies) == (1, 1)


def test_much_evidence_outweighs_the_assumed_rate_and_narrows_its_bounds():
    assumed = live.sector_rate(0, 0)
    assert assumed.value == pytest.approx(math.log(2) / live.SECTOR_HALF_LIFE, rel=1e-9, abs=0)
    assert [each / assumed.value for each in assumed[1:]] == pytest.approx([0.025318, 3.68888], rel=1e-4)
    assert [each * 1e18 for each in live.sector_rate(999, 1e24)] == pytest.approx(
        [1000, 938.97, 1062.92], rel=1e-4
    )


@pytest.mark.parametrize("layout", [None, "{default: {copies: 2}}", "  default:\n      copies: 2  # why"])
async def test_an_adopted_level_is_added_and_every_line_is_kept(world, layout):
    await world.add("one", "two", site="cellar")
    await world.add("007")
    if layout:
        await world.levels(layout)
    before = (path := world.home / "archive.yaml").read_text()
    await levels.adopt(world.engine, "no", 3, 30 * DAY, ["one", "two", "007"], "default")
    level, rest = world.engine.config.archive.levels["no"], iter(path.read_text())
    assert (level.copies, level.audit.every, level.distinct) == (3, 30 * DAY, {"site": 2})
    assert level.stores == ("one", "two", "007")
    assert all(character in rest for character in before)
    assert world.events("level") == ['level "no" added: 3 copies, audited every 30d']


async def test_a_level_that_exists_is_never_replaced(world):
    await world.stock()
    before = (world.home / "archive.yaml").read_text()
    with pytest.raises(Refused, match="exists already"):
        await levels.adopt(world.engine, "default", 1, DAY, ["one"])
    assert (world.home / "archive.yaml").read_text() == before
