import re
import threading

from archops.config.units import DAY
from archops.console.tui.pages import forecast
from archops.sim.forecast.outlook import Explorer
from tests.console.tui.driving import console_on
from tests.world import write_tree

_IN_A_THREAD = forecast._aside


def row(text, name):
    """The policy, files lost and cost in the row `now` or `tried`."""
    found = re.search(rf"{name} +(\d+ x \w+) +(\S+) .*?(\S+) +[│|]", text)
    return found and (found[1], float(found[2]), float(found[3]))


async def test_copies_interval_and_stores_change_loss_and_cost(world):
    await world.stock()
    await world.add("three", site="one")
    async with console_on(world) as console:
        text = await console.press("7")
        assert "7 Forecast" in text
        assert row(text, "tried") is None
        policy, lost, cost = row(text, "now")
        assert policy == "2 x 90d"
        policy, fewer, dearer = row(await console.press("+"), "tried")
        assert (policy, fewer < lost, dearer > cost) == ("3 x 90d", True, True)
        policy, fewer, dearer = row(await console.press("escape", "["), "tried")
        assert (policy, fewer < lost, dearer > cost) == ("2 x 30d", True, True)
        text = await console.press("]", "j", "space", "j", "space")
        assert 'one and three share the site "one"' in text
        assert row(text, "tried")[1] > 10 * lost
        assert "one store at least" in await console.press("space", "g", "space")
        assert "assumed: not audited yet" in await console.press("s")


async def test_the_cheapest_policy_is_adopted_as_a_level(world):
    await world.stock()
    async with console_on(world, (160, 48)) as console:
        text = await console.press("7", "b", "=0.001", "enter")
        assert row(text, "tried")[1] <= 0.001
        assert "catalogue: their mean" in text
        await console.press("escape", "+", "]")
        assert "exists already" in await console.press("l", "=default", "enter")
        assert "It needs 1 more store" in await console.press("=precious", "enter")
    await world.engine.refresh()
    level = world.engine.config.archive.levels["precious"]
    assert (level.copies, level.audit.every, level.distinct, level.stores) == (3, 180 * DAY, {"site": 3}, ())


async def test_a_read_only_console_in_ascii_explores_every_level_but_adopts_none(world):
    await world.levels("{default: {copies: 2}, single: {copies: 1}}")
    await world.stock()
    await world.archive.ingest(write_tree(world.root / "more", {"x": b"x"}), "d", level="single")
    async with console_on(world, read_only=True, ascii_only=True) as console:
        text = await console.press("7", "+")
        assert text.isascii()
        assert row(text, "tried")[0] == "3 x 90d"
        assert "Cannot adopt: the console is read-only" in await console.press("l")
        text = await console.press("n")
        assert "Level single" in text
        assert (row(text, "now")[0], row(text, "tried")) == ("1 x 90d", None)


async def test_an_empty_archive_says_what_to_do_and_follows_an_ingest(world):
    async with console_on(world) as console:
        assert "no files to forecast" in await console.press("7")
        assert "there is no forecast yet" in await console.press("+")
        await world.stock()
        assert row(await console.refresh(), "now")[0] == "2 x 90d"


async def test_keys_are_answered_while_a_forecast_is_computed(world, monkeypatch):
    await world.stock()
    gate = threading.Event()
    async with console_on(world) as console:
        await console.press("7", "+", "+", "escape")  # so that little is left to compute
        look = Explorer.look
        monkeypatch.setattr(forecast, "_aside", _IN_A_THREAD)
        monkeypatch.setattr(Explorer, "look", lambda *arguments: gate.wait() and look(*arguments))
        try:
            await console.pilot.press("+", "+")
            assert "Copies - 4 +" in console.text
            assert "working" in console.text
        finally:
            gate.set()
        await console.settle()
        assert row(console.text, "tried")[0] == "4 x 90d"
