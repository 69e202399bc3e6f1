import json
import sys

import anyio
import pytest

from archops.config import document
from archops.config.schema import ArchiveSettings
from archops.core.alerts import sending
from archops.core.worker import Worker
from tests import listeners
from tests.world import FILES, rot, write_tree

DAY = 86400


@pytest.fixture(autouse=True)
def _no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


async def contacts(world, **each):
    await world.levels(f"default: {{copies: 2, repair: manual}}\nalerts: {json.dumps({'contacts': each})}")


def appender(path):
    return {"command": ["sh", "-c", 'cat >> "$0"', str(path)]}


def heard(path):
    """The alerts of each message."""
    return [json.loads(line)["alerts"] for line in path.read_text().splitlines()] if path.exists() else []


def topics(path):
    return [[alert["about"] for alert in message] for message in heard(path)]


async def test_much_damage_makes_one_mail_and_one_post_and_is_not_told_twice(world):
    files = {f"f{n}": b"%d" % n for n in range(9)} | {"a\nBcc: spy@example.org": b"x", "fine": b"y"}
    with listeners.smtp() as mail, listeners.webhook() as hook:
        await contacts(world, mail={"url": mail.url}, hook={"url": hook.url})
        await world.stock(files)
        await world.work()
        assert mail.got == hook.got == []
        for name in list(files)[:-1]:
            rot(world.at("one", name))
        await world.archive.audit(all=True)
        await world.work()
        await world.archive.audit(all=True)
        await world.work()
    ((recipients, message),), (posted,) = mail.got, hook.got
    assert (recipients, message["Bcc"]) == (["ops@example.org"], None)
    assert '10 damaged copies of "c" found in "one"' in message["Subject"]
    assert "archops repair" in message.get_body().get_content()
    assert (posted["title"], "and 5 more" in posted["message"]) == (message["Subject"], True)


@pytest.mark.parametrize("listener", [listeners.smtp, listeners.webhook])
@pytest.mark.slow
async def test_a_failed_delivery_is_tried_again_after_a_pause_and_a_restart(world, listener):
    with listener() as box:
        await contacts(world, ops={"url": box.url})
        await world.stock()
        world.unmount("one")
        box.refusing = True
        await world.work()
        assert "could not be told" in world.events("alert")[0]
        box.refusing = False
        await world.open()
        await world.work()
        assert box.got == []
        world.clock.advance(60)
        await world.work()
        await world.work()
    assert len(box.got) == 1
    assert 'store "one" is unreachable' in str(
        box.got[0][1]["Subject"] if listener is listeners.smtp else box.got
    )


async def test_a_loss_is_told_though_another_lost_file_came_back(world):
    await contacts(world, ops=appender(log := world.root / "told") | {"about": ["lost"]})
    await world.stock()
    await sending.send_all(world.engine)
    for names in (["a.txt"], ["a.txt", "d/b.txt"]):
        for path in (world.at(store, name) for store in ("one", "two") for name in names):
            rot(path)
        await world.archive.audit(all=True)
        await sending.send_all(world.engine)
    assert topics(log) == [["lost"], ["lost"]]


async def test_each_kind_of_trouble_is_told_once(world):
    await contacts(world, ops=appender(log := world.root / "told"))
    await world.stock({f"f{n}": b"%d" % n for n in range(10)})
    await world.add("new")
    await world.archive.migrate("two", "new")
    await sending.send_all(world.engine)
    world.clock.advance(200 * DAY)
    await sending.send_all(world.engine)
    for n in range(10):
        rot(world.at("one", f"f{n}"))
    world.at("new", "f0").unlink()
    await world.archive.audit(all=True)
    await sending.send_all(world.engine)
    world.unmount("new")
    await world.archive.status()
    for _ in range(2):
        await sending.send_all(world.engine)
    assert topics(log) == [
        ["campaign"],
        ["overdue"] * 2,
        ["lost", "suspect", "damage", "damage"],
        ["unreachable"],
    ]
    assert heard(log)[2][0]["examples"] == ["f0"]


@pytest.mark.slow
async def test_a_contact_hears_only_of_its_collections_and_topics_and_no_name_reaches_a_shell(world):
    mine, other, losses = (world.root / name for name in ("mine", "other", "losses"))
    await contacts(
        world,
        mine=appender(mine) | {"collections": ["c"]},
        other=appender(other) | {"collections": ["d"]},
        losses=appender(losses) | {"about": ["lost"]},
    )
    await world.stock({(name := "$(touch x); `id`"): b"x"})
    await world.archive.ingest(write_tree(world.root / "more", FILES), "d")
    rot(world.at("one", name))
    await world.archive.audit(all=True)
    await sending.send_all(world.engine)
    assert (heard(mine)[0][0]["examples"], heard(other), heard(losses)) == ([f"{name} (corrupt)"], [], [])


@pytest.mark.slow
async def test_a_running_worker_gathers_news_for_a_while_before_it_tells(world):
    await contacts(world, ops=appender(log := world.root / "told"))
    await world.stock()
    async with anyio.create_task_group() as group:
        group.start_soon(Worker(world.engine).run)
        for store, name in (("one", "a.txt"), ("two", "d/b.txt")):
            rot(world.at(store, name))
            await world.archive.audit(all=True, store=store)
            later = world.clock.now() + 120
            await world.until(lambda later=later: world.clock.now() >= later, 30)
        await world.until(lambda: world.events("alert"), 30)
        group.cancel_scope.cancel()
    assert topics(log) == [["damage", "damage"]]


async def test_a_secret_url_is_never_repeated_and_a_missing_extra_names_its_install(world, monkeypatch):
    with listeners.webhook() as hook:
        monkeypatch.setenv("HOOK", hook.url.replace("//", "//me:hunter2@") + "/hunter2")
        await contacts(world, ops={"url_env": "HOOK"})
        hook.refusing = True
        (outcome,) = await sending.test(world.engine, None)
    assert "503" in outcome.failure and "hunter2" not in outcome.failure
    monkeypatch.setitem(sys.modules, "apprise", None)
    assert "pip install 'archops[alerts]'" in (await sending.test(world.engine, None))[0].failure


@pytest.mark.parametrize(
    ("contact", "says"),
    [("{url: 'mailto://me:hunter2@example.org'}", "holds a secret"), ("{collections: c}", "exactly one of")],
)
def test_a_contact_that_cannot_work_is_refused_with_its_line(contact, says):
    with pytest.raises(document.ConfigError, match=f"line 4.*{says}") as caught:
        document.parse(
            f"id: a\nlevels: {{x: }}\nalerts:\n  contacts: {{ops: {contact}}}", ArchiveSettings, "f"
        )
    assert "hunter2" not in str(caught.value)
