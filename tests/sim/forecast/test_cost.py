import math

import pytest

from archops.sim.forecast.cost import forecast, resolved
from tests.sim.forecast.scenarios import cost_scenario

FLAWLESS = "latent: 0, read_damage: 0, storage_price: 1, read_price_gb: 0.1, read_price_file: 5, life: 4y"


def pair(first, second):
    return forecast(
        cost_scenario(f"systems: [{{profile: {first}, reads_per_file_year: 0.25}}, {{profile: {second}}}]")
    )


def test_two_disks_on_shelves_lose_about_a_thousand_files_in_a_sawtooth():
    found = pair("disk-shelf", "disk-shelf")
    losses = [year.files_lost for year in found.years]
    assert len(losses) == 25
    assert all(10 <= each <= 100 for each in losses)
    assert [n + 1 for n in range(24) if losses[n + 1] < losses[n]] == [4, 8, 12, 16, 20, 24]
    assert found.files_lost == pytest.approx(sum(losses)) == pytest.approx(1000, rel=0.05)
    assert all(1000 < year.files_at_risk < 10_000 for year in found.years)
    assert found.riskiest == "disk-shelf-2"
    assert found.years[3].cost > 2 * found.years[2].cost


def test_a_disk_server_with_tape_on_shelves_loses_under_one_file_a_year():
    found = pair("disk-server", "tape-shelf")
    assert 1 < found.files_lost < 25
    assert found.riskiest == "disk-server"


def test_two_tape_robots_probably_lose_none():
    assert 0 < pair("tape-robot", "tape-robot").files_lost < 0.1


def test_the_cost_is_storage_and_every_read():
    system = f"{{{FLAWLESS}, reads_per_file_year: 30, scrub_every: 2y}}"
    found = forecast(cost_scenario(f"horizon: 4.5y, systems: [{system}]"))
    storage, read = 2_500_000, 100_000 * 7.5
    plain = storage + 30 * read
    assert [year.cost for year in found.years] == pytest.approx([plain, plain + read] * 2 + [plain / 2])
    assert found.systems[0].storage_cost == pytest.approx(4.5 * storage)
    assert found.files_lost == 0


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_copies_that_nobody_reads_fail_independently(count):
    systems = ", ".join(["{profile: disk-shelf, life: 100y}"] * count)
    found = forecast(cost_scenario(f"systems: [{systems}], uncertainty: 3"))
    wanted = [1e5 * (1 - math.exp(-0.25 * factor)) ** count for factor in (1 / 3, 1, 3)]
    assert [found.best.files_lost, found.files_lost, found.worst.files_lost] == pytest.approx(wanted)


def test_a_read_that_finds_damage_is_charged_for_the_repair_which_can_fail_too():
    first = "{profile: disk-shelf, latent: 0, read_damage: 0.1, life: 1y}"
    second = "{profile: tape-shelf, latent: 0, read_damage: 0.2}"
    found = forecast(cost_scenario(f"horizon: 1y, systems: [{first}, {second}]"))
    damaged = 1e5 * -math.expm1(-0.1)
    assert found.systems[1].read_cost == pytest.approx(5 * damaged)
    assert found.files_lost == pytest.approx(damaged * -math.expm1(-0.2))


def test_counts_sizes_and_prices_follow_their_trends():
    system = f"{{{FLAWLESS}, trends: {{storage_price: halves every 2y}}}}"
    found = forecast(
        cost_scenario(f"horizon: 3y, trends: {{files: 10%, file_size: -20%}}, systems: [{system}]")
    )
    assert found.years[2].files == pytest.approx(121_000)
    assert found.years[2].cost == pytest.approx(121_000 * 25 * 0.64 / 2)


def test_damage_follows_its_trend():
    found = forecast(cost_scenario("horizon: 2y, systems: [{profile: disk-shelf, trends: {latent: 100%}}]"))
    assert found.files_lost == pytest.approx(1e5 * -math.expm1(-0.03))


def test_bit_errors_grow_with_file_size_and_the_loss_of_a_medium_does_not():
    systems = "systems: [{profile: disk-server}, {profile: disk-shelf}, {profile: disk-server, latent: 1/9}]"
    server, shelf, own = (resolved(system, 1e12) for system in cost_scenario(systems).systems)
    assert (server.latent, server.read_damage) == pytest.approx((1 / 20, 1 / 10), rel=0.21)
    assert (shelf.latent, own.latent) == (1 / 100, 1 / 9)
