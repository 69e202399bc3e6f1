import shutil

import pytest
from prometheus_client.parser import text_string_to_metric_families

from archops.core import doctor
from archops.core.recovery import backups, upkeep
from tests.core.recovery.losing import segments
from tests.world import rot, write_tree


async def errors(world):
    findings, code = await doctor.examine(world.home, world.around, False)
    assert all(each.advice for each in findings if each.outcome != "ok")
    return code, {each.area: f"{each.message}: {each.advice}" for each in findings if each.outcome == "error"}


async def test_doctor_finds_each_fault_and_its_advice_mends_it(world):
    await world.stock()
    await backups.create(world.engine)
    assert await errors(world) == (0, {})

    rot(segments(world, "one")[0])
    code, found = await errors(world)
    assert (code, "archops manifests update --store one" in found["store one"]) == (3, True)
    await upkeep.update_all(world.engine, "one")

    rot(next((world.root / "two/.archops/backups").iterdir()))
    code, found = await errors(world)
    assert (code, list(found), "archops backup create" in found["backups"]) == (3, ["backups"], True)
    world.clock.advance(1)
    await backups.create(world.engine)

    world.unmount("two")
    code, found = await errors(world)
    assert (code, "archops store test two" in found["status"]) == (3, True)
    world.mount("two")
    assert await errors(world) == (0, {})

    rot(world.at("one", "a.txt"))
    await world.archive.audit(all=True)
    code, found = await errors(world)
    assert (code, "archops repair" in found["status"]) == (1, True)


@pytest.mark.sqlite
async def test_doctor_explains_an_archive_that_cannot_be_opened(world):
    await world.stock()
    await world.levels("default: {copies: 3}\nalerts: {contacts: {ops: {command: /no/such/pager}}}")
    _, found = await errors(world)
    assert ("store add" in found["configuration"], "no program" in found["alerts"]) == (True, True)
    await world.close()
    (world.home / "catalogue.db").write_bytes(b"junk" * 999)
    assert "backup restore" in (await errors(world))[1]["catalogue"]
    (world.home / "catalogue.db").unlink()
    assert "archops rebuild" in (await errors(world))[1]["catalogue"]
    (world.home / "archive.yaml").write_text("id: a\nlevles: {}\n")
    code, found = await errors(world)
    assert (code, "line 2" in found["configuration"], "'levels'" in found["configuration"]) == (2, True, True)


async def test_the_worker_keeps_a_metrics_file_that_prometheus_can_parse(world):
    file, name = world.root / "metrics/archops.prom", 'say "\\n"'
    await world.levels(f"default: {{copies: 2, repair: manual}}\nmetrics: {{file: {file}}}")
    await world.stock()
    await world.archive.ingest(write_tree(world.root / "more", {"m": b"m"}), name)
    await world.work()  # a missing directory stops no work
    file.parent.mkdir()
    rot(world.at("one", "a.txt"))
    await world.archive.audit(all=True)
    shutil.rmtree(world.root / "two")
    await world.work()
    samples = {
        (
            sample.name.removeprefix("archops_"),
            *(v for k, v in sorted(sample.labels.items()) if k != "archive"),
        ): sample.value
        for family in text_string_to_metric_families(file.read_text())
        for sample in family.samples
    }
    assert samples["files", "c", "at_risk"] == samples["files", name, "healthy"] == samples["status",] == 1
    assert samples["store_bad_copies", "one"] == samples["store_state", "unreachable", "two"] == 1
    assert list(file.parent.iterdir()) == [file]
