"""What the console shows of tape, and takes for stores that need settings."""

from archops.core.operations import audit
from archops.core.scope import Selection
from archops.storage import Library
from tests.console.tui.driving import console_on
from tests.core.test_recall import shelved
from tests.tapes import Shelf


async def test_the_console_shows_drive_days_and_the_mounts_planned_and_made(world):
    (shelf := Shelf()).library = Library(drives=1, rate=100 / 86400)
    await shelved(world, shelf)  # 300 bytes on three volumes
    await world.run(audit.request(world.engine, Selection(), all=True))
    async with console_on(world) as console:
        assert "an audit cycle takes 3.0 drive-days, with 1 drive" in await console.press("2")
        assert "3.0 drive-days" in await console.press("a")
        assert "mounts 3 made, 3 planned" in await console.press("escape", "4")
        assert "Tape mounts: 3 made, 3 planned." in await console.press("enter")


async def test_a_store_is_added_with_its_settings(world):
    async with console_on(world) as console:
        await console.press("2", "n", "=annex", "enter", f"={world.root}/annex", "down", "down")
        assert "KEY=VALUE" in await console.press("=cold", "enter")
        assert "--set cold=true" in await console.press("=cold=true reserve=1GB")
        await console.press("enter")
    assert "cold: true" in (world.home / "stores/annex.yaml").read_text()
