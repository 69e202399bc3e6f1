"""Pictures of every screen and dialog. After `make snapshots`, look at each that changed."""

import time
from pathlib import Path

import anyio
import pytest

from archops.console.tui import actions
from archops.console.tui.app import ConsoleApp
from tests.console.tui.driving import Console
from tests.console.tui.scenes import Scene

SMALL, WIDE = pytest.param((80, 24), id="80x24"), pytest.param((140, 40), id="wide", marks=pytest.mark.slow)
DIALOGS = {
    "add_store": "n", "ingest": "i", "adopt": "A", "audit": "a", "repair": "r", "replicate": "c", "restore": "3 R",
    "wrong_value": "a up =fast enter", "migrate": "m", "migrate_plan": "m enter", "drain": "2 d",
    "edit_store": "2 e", "what_if": "2 w", "store": "2 enter", "store_test": "2 t", "lost": "2 L", "retire": "2 G X",
    "file": "3 enter", "level": "3 l", "browse": "3 b j enter enter space", "filter": "3 / =health:at_risk",
    "limits": "4 e", "cancel": "4 x", "report": "5 enter", "event": "6 enter", "help": "2 question_mark",
    "history": "3 h", "changes": "3 h enter", "undelete": "3 u",
    "palette": "colon", "alerts": "enter", "advice": "7 b", "sources": "7 s", "new_level": "7 plus l",
}  # fmt: skip


@pytest.fixture(autouse=True)
def _utc(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "UTC")
        time.tzset()
        yield
    time.tzset()


@pytest.fixture(scope="session")
def scenes(tmp_path_factory, blank):
    built = {}

    async def build(name):
        scene = Scene(tmp_path_factory.mktemp(name), blank)
        await getattr(scene, name)()
        await scene.close()
        scene.roster.enter("worker")
        return scene

    def get(name):
        if name not in built:
            built[name] = anyio.run(build, name)
        return built[name]

    return get


@pytest.fixture
def picture(snap_compare, scenes):
    def take(scene, keys, size=(80, 24), home=None, **options):
        async def drive(pilot):
            await (console := Console(pilot)).settle()
            await console.press(*keys.split())

        found = scenes(scene)
        return snap_compare(
            ConsoleApp(home or found.home, found.around, **options), terminal_size=size, run_before=drive
        )

    return take


@pytest.mark.parametrize("size", [SMALL, WIDE])
@pytest.mark.parametrize("scene", ["empty", "healthy", "damaged"])
@pytest.mark.parametrize("page", actions.PAGES)
def test_screen(picture, page, scene, size):
    assert picture(scene, str(actions.PAGES.index(page) + 1), size)


@pytest.mark.parametrize("size", [SMALL, WIDE])
@pytest.mark.parametrize("dialog", DIALOGS)
@pytest.mark.slow
def test_dialog(picture, dialog, size):
    assert picture("damaged", DIALOGS[dialog], size)


@pytest.mark.parametrize("size", [SMALL, WIDE])
@pytest.mark.parametrize("keys", ["T", "5 l", "2 x"], ids=["trim", "release", "clear"])
@pytest.mark.slow
def test_decision(picture, keys, size):
    assert picture("awaiting", keys, size)


@pytest.mark.parametrize("size", [SMALL, WIDE])
@pytest.mark.parametrize("keys", ["", "n"], ids=["offer", "form"])
def test_welcome(picture, keys, size):
    assert picture("empty", keys, size, home=Path("/nonexistent/archive"))


def test_ascii_and_read_only(picture):
    assert picture("damaged", "", ascii_only=True, read_only=True)


def test_no_color(picture, monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    assert picture("damaged", "3 space")


def test_light(picture):
    assert picture("damaged", "ctrl+t")
