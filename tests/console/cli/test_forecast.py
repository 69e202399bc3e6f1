import csv
import json
import os
import pty
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import ARCHOPS
from tests.sim.forecast.scenarios import cost_text, loss_text
from tests.world import FILES, write_tree

AUDITED = "audit: {every: 10000h}"
SHELVES = "systems: [{profile: disk-shelf, reads_per_file_year: 0.25}, {profile: disk-shelf}]"


@pytest.fixture
def scenario(tmp_path):
    def write(text, name="scenario.yaml"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def test_loss_is_exact_by_default_and_simulated_on_request(cli, scenario):
    file = scenario(loss_text(AUDITED))
    exact = cli("forecast", "loss", file)
    assert exact["files_lost"] == pytest.approx(dict.fromkeys(("mean", "low", "high"), 29.99134))
    assert (exact["method"], set(exact["total_loss"])) == ("exact", {"probability", "low", "high"})
    found = cli("forecast", "loss", file, "--method", "simulate", "--runs", "700", "--seed", "3")
    assert found["runs"] == 700
    assert 29 < found["files_lost"]["low"] < found["files_lost"]["mean"] < found["files_lost"]["high"] < 31
    text = cli("forecast", "loss", file, text=True)
    assert "chance of losing all     <1e-290" in text
    assert "assumed" in text


def test_a_sweep_writes_every_combination_as_csv(cli, scenario):
    file = scenario(loss_text(AUDITED))
    sweep = "--sweep", "copies=3,5", "--sweep", "sector_half_life=2000000h,5000000h"
    assert "LOG SCALE" in cli("forecast", "loss", file, *sweep, "--csv", "out.csv", text=True)
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    lost = {(row["copies"], row["sector_half_life"]): float(row["files_lost"]) for row in rows}
    assert len(lost) == 4
    assert (lost["3", "2000000h"], lost["5", "2000000h"]) == pytest.approx((395.53239, 10.19062))
    assert cli("forecast", "loss", file, *sweep, "--csv", "-", text=True) == Path("out.csv").read_text()


def test_a_value_is_set_for_one_store_or_for_all(cli, scenario):
    file = scenario(loss_text("copies: 1, stores: [{name: nas.1, sector_half_life: 1h}]"))
    for key in ("sector_half_life", "stores.nas.1.sector_half_life", "stores.0.sector_half_life"):
        found = cli("forecast", "loss", file, "--set", f"{key}=100000000h")
        assert found["files_lost"]["mean"] == pytest.approx(340.63671)


@pytest.mark.parametrize(
    ("more", "flags", "cause"),
    [
        ("horizon: 100000", "", "line 5: horizon: '100000' is not a duration"),
        ("collection: {files: 1, file_size: 50}", "", "is not a size"),
        ("audit: {every: 3m}", "", "ambiguous"),
        ("copies: 0", "", "copies"),
        ("copies: ", "", "'copies' is missing"),
        ("sector_half_life: ", "", "'sector_half_life' is missing"),
        ("sector_half_life: 0h", "", "sector_half_life"),
        ("copys: 2", "", "Did you mean 'copies'?"),
        ("glitches: {half_life: 1y, impact: 1, duration: 1d}", "", "less than 1"),
        ("glitches: {half_life: 1y, impact: nan, duration: 1d}", "", "not a number"),
        ("shocks: {half_life: 1y, span: 1, impact: 1.5}", "", "impact"),
        ("shocks: {half_life: 1y, span: 1, spam: 1}", "", "Did you mean 'span'?"),
        ("shocks: {half_life: 1y, domain: site}", "", "no store has the domain"),
        ("prices: {storage: [{up_to: 1TB, price: 1}]}", "", "the last has none"),
        ("glitches: {half_life: 1y, impact: 0.5, duration: 1d}", "--method exact", "glitches"),
        ("", "--set copies=many", "with copies=many"),
        ("", "--set copies.of=2", "names no value"),
        ("", "--set stores.nas.sector_half_life=1y", "names no value"),
        ("", "--sweep audit.evry=1y,2y", "Did you mean 'every'?"),
        ("", "--csv absent/out.csv", "a directory that exists"),
        ("", "--runs 0", "--runs"),
        ("", "--level default", "does not go with"),
    ],
)
def test_a_bad_loss_scenario_is_refused_with_the_cause(cli, scenario, more, flags, cause):
    assert (
        cause
        in cli("forecast", "loss", scenario(loss_text(more)), *flags.split(), code=2)["error"]["message"]
    )


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("systems: [{profile: floppy}]", "there are disk-server"),
        ("systems: [{latent: 0.1}]", "give a profile, or else read_damage"),
        (f"systems: [{'{profile: tape-robot}, ' * 5}]", "one to four"),
        ("systems: [{profile: tape-robot, latent: 2}]", "latent"),
        ("systems: [{profile: tape-robot, scrub_every: 1d}]", "by the month"),
        (f"{SHELVES}, trends: {{files: 10}}", "is not a trend"),
    ],
)
def test_a_bad_cost_scenario_is_refused_with_the_cause(cli, scenario, more, cause):
    assert cause in cli("forecast", "cost", scenario(cost_text(more)), code=2)["error"]["message"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("undetected --store-fault 2", "from 1e-400 to 1"),
        ("undetected --store-fault often", "like 2^-32"),
        ("undetected --store-fault 0.1 --store-fault 0.1 --fallbacks 1", "--checksum-fault"),
        ("undetected --store-fault 0.1 --checksum-fault 0.1 --fallbacks 1", "less than the number of stores"),
        ("advise --ratings 1,2,4,1,1", "each 1, 2 or 3"),
        ("advise --budget 10,000", "without a comma"),
        ("loss absent.yaml", "cannot be read"),
        ("loss", "there is no archive"),
    ],
)
def test_a_bad_command_is_refused_with_the_cause(cli, line, cause):
    assert cause in cli("forecast", *line.split(), code=2)["error"]["message"]


def test_cost_gives_each_year_and_puts_scenarios_side_by_side(cli, scenario):
    shelves = scenario(cost_text(SHELVES))
    found = cli("forecast", "cost", shelves)
    assert [year["year"] for year in found["years"]] == list(range(1, 26))
    assert found["cost"] == pytest.approx(sum(year["cost"] for year in found["years"]))
    assert found["best"]["files_lost"] < found["files_lost"] < found["worst"]["files_lost"]
    assert "Most of the risk comes from disk-shelf-2." in cli("forecast", "cost", shelves, text=True)
    robot = scenario(cost_text("horizon: 2y, systems: [{profile: tape-robot}]"), "robot.yaml")
    assert cli("forecast", "cost", shelves, robot)["scenarios"][0]["files_lost"] == found["files_lost"]
    assert cli("forecast", "cost", shelves, robot, text=True).splitlines()[1].split()[2:] == ["974", "2"]


def test_undetected_gives_a_decimal_string(cli):
    flags = "--scheme sync --view system --checksum-fault 2^-16 --fallbacks 1" + " --store-fault 2^-16" * 2
    found = cli("forecast", "undetected", *flags.split())
    assert found["probability"].startswith("0.0000305189750591232270178958946275813")


def test_advice_for_a_scenario_has_its_frontier_and_rating(cli, scenario):
    found = cli(
        "forecast", "advise", scenario(loss_text(AUDITED)), "--target", "0.1%", "--ratings", "3,3,2,2,2"
    )
    assert (found["target"], found["met"], found["rating"]["level"]) == (10, True, "comprehensive")
    assert found["policy"] in found["frontier"]
    assert found["policy"]["files_lost"]["high"] <= 10 < found["current"]["files_lost"]["mean"]
    assert "None of the" in cli("forecast", "advise", "scenario.yaml", "--budget", "1", text=True)


def test_with_no_file_each_forecast_starts_from_the_archive(cli, tmp_path):
    cli("init")
    assert "no files to forecast" in cli("forecast", "loss", code=2)["error"]["message"]
    for name in ("one", "two"):
        cli("store", "add", name, tmp_path / name, "--set", "domains.provider=acme")
    cli("ingest", write_tree(tmp_path / "source", FILES), "--collection", "c")
    found = cli("--read-only", "forecast", "loss")
    sources = {each["name"]: each for each in found["assumptions"]}
    assert (found["files"], sources["copies"]["value"]) == (3, "2: one, two")
    assert sources["server_half_life"]["source"].startswith("assumed")
    assert 'share the provider "acme"' in found["warnings"][0]
    assert "the assumed lives of stores" in found["warnings"][1]
    assert cli("forecast", "loss", "--set", "copies=3")["files_lost"]["mean"] < found["files_lost"]["low"]
    assert [system["name"] for system in cli("forecast", "cost")["systems"]] == ["one", "two"]
    assert float(cli("forecast", "undetected")["probability"]) == pytest.approx(15 * 2**-32, rel=1e-6, abs=0)
    advised = cli("forecast", "advise")["policy"]
    (command,) = (row for row in cli("forecast", "advise", text=True).splitlines() if "forecast adopt" in row)
    cli("--read-only", *shlex.split(command)[1:], code=2)
    cli(*shlex.split(command)[1:])
    cli("collection", "set", "c", "--level", "NAME")
    assert cli("collection", "list")["collections"][0]["demand"].startswith(f"{advised['copies']} copies")


def test_help_loads_no_numpy_and_a_scenario_no_catalogue(scenario):
    script = (
        "import sys; from archops.console.cli.main import run\n"
        "run(['forecast', '--help']); assert 'numpy' not in sys.modules\n"
        "assert run(['forecast', 'loss', sys.argv[1]]) == 0; assert not {'sqlalchemy', 'textual'} & set(sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, scenario(loss_text())], capture_output=True, check=False
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)])
def test_a_long_run_shows_progress_and_stops_with_all_its_processes(scenario, number):
    file = scenario(loss_text("audit: {every: 10000h, segments: 10}, server_half_life: 1y"))
    ours, theirs = pty.openpty()
    command = [ARCHOPS, "forecast", "loss", file, "--method", "simulate", "--runs", "500000", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, start_new_session=True) as process:
        os.close(theirs)
        shown = os.read(ours, 1000)
        process.send_signal(number)
        answer = json.loads(process.stdout.read())  # to its end, which a surviving process would hold open
    os.close(ours)
    assert b"Ctrl+C stops it" in shown
    assert (process.returncode, answer["error"]["code"]) == (3, "interrupted")


def test_the_scenarios_in_the_manual_run(cli, scenario, request):
    page = (request.config.rootpath / "docs/forecasts.md").read_text()
    loss, cost = (block.split("```")[0] for block in page.split("```yaml\n")[1:])
    found = cli("forecast", "loss", scenario(loss), "--runs", "200")
    assert 0 < found["readers_lost"] < found["total_loss"]["probability"] < 1
    assert cli("forecast", "cost", scenario(cost))["years"][1]["files"] == pytest.approx(110_000)
