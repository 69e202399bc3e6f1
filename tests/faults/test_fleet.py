"""Three worker processes on a campaign, and what befalls them and their database."""

import pytest

from tests import postgres
from tests.fleet import Fleet
from tests.world import read_tree

pytestmark = pytest.mark.slow


@pytest.fixture
def fleet(tmp_path):
    with postgres.server() as server, Fleet(tmp_path, server, lease="5s") as fleet:
        fleet.stock(300)
        yield fleet


@pytest.mark.parametrize(
    ("fault", "role", "hosts"),
    [
        ("kill", "leader", 1), ("kill", "helper", 1), ("pause", "leader", 3), ("pause", "helper", 3),
        ("crash_the_database", "helper", 3),
    ],
)  # fmt: skip
def test_a_campaign_ends_whole(fleet, fault, role, hosts):
    for n in range(3):
        fleet.start(host=n % hosts)
    job = fleet.campaign("500kB/s")
    getattr(fleet, fault)(role)
    assert fleet.ended(job) == "done"
    assert fleet.run("jobs", "wait", str(job))["moved"] == 300
    fleet.check_that_all_has_moved()
    assert sum(process.poll() is None for process in fleet.workers.values()) == 3 - (fault == "kill")


def test_the_names_of_a_lost_host_stay_untouched_until_an_operator_says_that_it_is_gone(fleet):
    homes = {fleet.start(host=n).pid: fleet.host(n) for n in (1, 2, 3)}
    job = fleet.campaign("500kB/s")
    lost = homes[fleet.kill("helper").pid]
    assert (
        fleet.until("SELECT state FROM job WHERE id = ? AND state NOT IN ('running', 'queued')", job)
        == "waiting"
    )
    assert read_tree(fleet.root / "new/c") | read_tree(fleet.root / "old/c") == fleet.files
    assert any("is silent" in alert["message"] for alert in fleet.run("status", code=None)["alerts"])
    fleet.run("workers", "forget", fleet.until("SELECT id FROM host WHERE directory = ?", str(lost)), "--yes")
    assert fleet.ended(job) == "done"
    fleet.check_that_all_has_moved()


def test_a_copy_between_sites_waits_for_a_worker_that_reaches_both(fleet):
    fleet.start("old", host=1)
    fleet.start("new", "other", host=2)
    fleet.host(3)
    for name in ("old", "new", "other"):  # the operator's host has none of them mounted
        settings = fleet.home / f"stores/{name}.yaml"
        settings.write_text(settings.read_text().replace(str(fleet.root), str(fleet.root / "nowhere")))
    job = fleet.campaign("1GB/s")
    alerts = [alert["message"] for alert in fleet.run("status", code=None)["alerts"]]
    assert any('a worker that reaches "old" and "new"' in message for message in alerts), alerts
    audit = fleet.run("audit", "--all", "--detach")["job"]
    assert fleet.run("jobs", "wait", str(audit))["ok"] == 600
    assert read_tree(fleet.root / "old/c") == fleet.files
    fleet.start("old", "new", host=3)
    assert fleet.ended(job) == "done"
    fleet.check_that_all_has_moved()


def test_a_worker_that_loses_its_mount_only_delays_a_campaign(fleet):
    (mount := fleet.root / "mount").symlink_to(fleet.root)
    own = fleet.home / "archive.yaml"
    own.write_text(own.read_text().replace("{lease:", "{retry_after: 2s, lease:"))
    settings = fleet.host(1) / "stores/new.yaml"
    settings.write_text(settings.read_text().replace(str(fleet.root / "new"), str(mount / "new")))
    for host in (1, 2):
        fleet.start(host=host)
    job = fleet.campaign("500kB/s")
    fleet.until("SELECT 1 FROM lane WHERE job_id = ? AND items_done > 0", job)
    mount.unlink()
    assert fleet.ended(job) == "done"
    fleet.check_that_all_has_moved()
