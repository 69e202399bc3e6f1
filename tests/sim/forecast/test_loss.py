import math

import pytest

from archops.config.units import HOUR
from archops.core.errors import Refused
from archops.sim.forecast.cores import Cores
from archops.sim.forecast.loss import Method, forecast
from tests.sim.forecast import naive
from tests.sim.forecast.scenarios import from_row, loss_scenario, published

YEARLY, QUARTERLY = "audit: {every: 10000h}", "audit: {every: 10000h, segments: 4}"
MORTAL = f"{QUARTERLY}, server_half_life: 30000h"
SOUND = "sector_half_life: 100000000000000h"
SITES = (
    "stores: [{name: a, domains: {site: x}, sector_half_life: 1000000h}, {name: b, domains: {site: x}},"
    " {name: c, domains: {site: y}, server_half_life: 9000h}]"
)


def figures(found, statistic):
    return tuple(vars(getattr(found, statistic)).values())


def error_of(found, statistic):
    _, low, high = figures(found, statistic)
    return (high - low) / 3.92


def lost(more):
    return forecast(loss_scenario(more), Method("exact")).files_lost.mean


@pytest.mark.parametrize("row", published("loss-reference.csv"))
def test_simulation_gives_each_published_loss_within_sampling_error(row):
    found, wanted = forecast(from_row(row), Method("simulate", 2000)), float(row["calculated"])
    value, error = figures(found, row["statistic"])[0], error_of(found, row["statistic"])
    assert error < 0.15 * wanted
    assert abs(value - wanted) <= 3.5 * error + 0.02 * wanted * bool(row["glitch_impact"])


@pytest.mark.parametrize("row", published("loss-reference.csv"))
def test_the_exact_method_gives_each_calculated_loss_to_its_digits(row):
    if row["glitch_impact"]:
        with pytest.raises(Refused, match="glitches"):
            forecast(from_row(row), Method("exact"))
    else:
        found = forecast(from_row(row))
        assert found.method == "exact"
        assert figures(found, row["statistic"]) == pytest.approx([float(row["calculated"])] * 3, abs=6e-6)


@pytest.mark.parametrize("copies", [1, 3, 12])
def test_the_exact_method_agrees_with_the_closed_forms_however_small_the_loss(copies):
    def fails(hours):
        return -math.expm1(-50 * math.log(2) / 5e7 * hours)

    more = f"copies: {copies}, sector_half_life: 50000000h"
    assert lost(more) == pytest.approx(1e4 * fails(1e5) ** copies, rel=1e-9, abs=0)
    audited = -1e4 * math.expm1(10 * math.log1p(-(fails(1e4) ** copies)))
    assert lost(f"{more}, {YEARLY}") == pytest.approx(audited, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "more",
    [
        f"{MORTAL}, horizon: 33333h",
        f"{MORTAL}, probe_every: 700h, shocks: {{half_life: 20000h, span: 2}}",
        f"{MORTAL}, {SITES}, shocks: [{{half_life: 90000h, domain: site}}, {{half_life: 50000h, span: 2}}]",
        "audit: {every: 10000h, segments: 30}, server_half_life: 10000h, horizon: 25000h",
        "audit: {every: 10000h, segments: 5, sampling: random}, server_half_life: 30000h",
        "server_half_life: 60000h, probe_every: 5000h",
        "server_half_life: 100000h",
    ],
)
def test_the_two_methods_agree_beyond_the_published_cases(more):
    exact, found = (forecast(loss_scenario(more), Method(name, 3000)) for name in ("exact", "simulate"))
    for statistic in ("files_lost", "total_loss"):
        wanted = figures(exact, statistic)[0]
        assert error_of(found, statistic) < 0.15 * wanted
        assert figures(found, statistic)[0] == pytest.approx(wanted, abs=3.5 * error_of(found, statistic))


@pytest.mark.parametrize(
    "more",
    [
        "server_half_life: 9000h, refill: 3000h, probe_every: 1000h",
        "server_half_life: 40000h, shocks: {half_life: 4000h, span: 2, impact: 0.9, duration: 4000h}",
        "glitches: {half_life: 2500h, impact: 0.8, duration: 3000h, decay: 4000h}",
        f"{SITES}, refill: 1000h, shocks: {{half_life: 15000h, domain: site=x}}",
    ],
)
def test_what_has_no_exact_solution_agrees_with_a_simulation_of_single_files(more):
    small = "horizon: 20000h, collection: {files: 8, file_size: 50MB}, sector_half_life: 1000000h"
    scenario = loss_scenario(f"{small}, {QUARTERLY}, {more}")
    counts, found = naive.simulate(scenario, 8000, 50 * HOUR), forecast(scenario, Method(runs=8000))
    error = math.hypot(counts.std() / math.sqrt(len(counts)), error_of(found, "files_lost"))
    assert (found.method, error < 0.04 * counts.mean()) == ("simulate", True)
    assert found.files_lost.mean == pytest.approx(counts.mean(), abs=3.5 * error)


def coverage(more, statistic, seeds, runs):
    scenario = loss_scenario(more)
    wanted = figures(forecast(scenario, Method("exact")), statistic)[0]
    bounds = (figures(forecast(scenario, Method("simulate", runs, seed)), statistic) for seed in range(seeds))
    return sum(low <= wanted <= high for _, low, high in bounds) / seeds


@pytest.mark.parametrize(
    ("more", "statistic"),
    [
        (f"{YEARLY}, horizon: 40000h", "files_lost"),
        (f"{YEARLY}, horizon: 40000h, server_half_life: 30000h", "total_loss"),
    ],
)
def test_the_intervals_cover_the_exact_answer_95_times_in_100(more, statistic):
    assert 0.92 <= coverage(more, statistic, 400, 500) <= 0.98


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "statistic"),
    [
        (f"{MORTAL}, shocks: {{half_life: 10000h, span: 2}}, copies: 5", "files_lost"),
        (f"{QUARTERLY}, {SOUND}, server_half_life: 70000h, copies: 5", "total_loss"),
        (f"{QUARTERLY}, sector_half_life: 1000000000h, server_half_life: 200000h, copies: 4", "files_lost"),
    ],
)
def test_the_intervals_cover_the_exact_answer_with_shocks_and_rare_losses_too(more, statistic):
    assert 0.91 <= coverage(f"{more}, horizon: 20000h", statistic, 300, 1000) <= 0.985


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 6))])
@pytest.mark.parametrize(
    "more",
    [
        "copies: 5, server_half_life: 90000h",
        "copies: 6, server_half_life: 300000h, shocks: {half_life: 1000000h, span: 2}",
    ],
)
def test_a_chance_near_one_in_ten_million_is_estimated_within_a_fifth(more, seed):
    scenario = loss_scenario(f"{QUARTERLY}, {SOUND}, {more}")
    wanted = forecast(scenario).total_loss.probability
    assert 3e-8 < wanted < 3e-7
    found = forecast(scenario, Method("simulate", seed=seed))
    assert found.total_loss.probability == pytest.approx(wanted, rel=0.2)


def test_a_rare_loss_of_files_is_never_a_bare_zero():
    scenario = loss_scenario(f"{QUARTERLY}, copies: 6, sector_half_life: 1000000000h")
    found = forecast(scenario, Method("simulate"))
    assert 0 < found.files_lost.low <= forecast(scenario).files_lost.mean <= found.files_lost.high < 1e-12
    assert found.total_loss.high > 0


def test_a_seed_gives_one_result_on_any_number_of_cores():
    scenario = loss_scenario(f"{MORTAL}, glitches: {{half_life: 2500h, impact: 0.5, duration: 1000h}}")
    one, three = (forecast(scenario, Method(runs=1700, seed=7), Cores(n)) for n in (1, 3))
    assert one == three
    assert one.runs == 1700
    assert forecast(scenario, Method(runs=1700, seed=8)) != one


def test_a_billion_files_lose_the_same_share():
    found = forecast(
        loss_scenario(f"{QUARTERLY}, collection: {{files: 1e9, file_size: 50MB}}"), Method("simulate")
    )
    assert found.files_lost.mean == pytest.approx(lost(QUARTERLY) * 1e5, rel=1e-3)


def test_total_loss_of_a_few_files_is_bounded_exactly_and_otherwise_simulated():
    scenario = loss_scenario(f"{MORTAL}, collection: {{files: 2, file_size: 500MB}}")
    bounds, found = forecast(scenario, Method("exact")).total_loss, forecast(scenario)
    assert found.method == "simulate"
    assert bounds.low < found.total_loss.probability < bounds.high


def test_a_shock_to_one_site_takes_only_the_copies_there():
    shocked = f"{YEARLY}, {SOUND}, shocks: {{half_life: 100000h, domain: site=x}}"
    together = "stores: [{name: a, domains: {site: x}}, {name: b, domains: {site: x}}]"
    assert lost(f"{shocked}, {together}, copies: 2") == pytest.approx(5000)
    assert lost(f"{shocked}, {together}, copies: 3") < 1e-3


def test_probes_find_dead_servers_as_often_as_segments_would():
    probed = lost(f"{SOUND}, server_half_life: 30000h, {YEARLY}, probe_every: 2500h")
    assert probed == pytest.approx(lost(f"{SOUND}, {MORTAL}"), rel=1e-5)


def test_compression_is_more_and_smaller_files():
    packed = lost(f"{YEARLY}, compression: {{ratio: 2, fragility: 5}}")
    assert packed == pytest.approx(lost(f"{YEARLY}, collection: {{files: 50000, file_size: 5MB}}") / 5)


def test_losing_every_key_or_every_reader_loses_every_file():
    needs = (
        "keys: {copies: 2, half_life: 100000h}, readers: {copies: 3, half_life: 50000h, check_every: 50000h}"
    )
    found = forecast(loss_scenario(f"{SOUND}, {needs}"))
    assert (found.keys_lost, found.readers_lost) == pytest.approx((1 / 4, 1 - (7 / 8) ** 2))
    assert found.total_loss.probability == pytest.approx(1 - 3 / 4 * (7 / 8) ** 2)
    assert found.files_lost.mean == pytest.approx(1e4 * found.total_loss.probability)


def test_bounds_on_a_damage_rate_become_bounds_on_the_loss():
    store = "{name: a, sector_half_life: 5000000h, sector_half_life_bounds: [1000000h, 9000000h]}"
    found = forecast(loss_scenario(f"copies: 1, stores: [{store}]"))
    wanted = [lost(f"copies: 1, sector_half_life: {millions}000000h") for millions in (5, 9, 1)]
    assert figures(found, "files_lost") == pytest.approx(wanted)


def test_the_bill_has_storage_in_tiers_the_first_write_and_the_audits():
    prices = "{storage: [{up_to: 100GB, price: 0.05}, {price: 0.01}], ingress: 0.02, egress: 0.1}"
    bill = forecast(loss_scenario(f"{SOUND}, horizon: 2y, audit: {{every: 6mo}}, prices: {prices}")).cost
    assert (bill.storage, bill.ingress, bill.egress) == pytest.approx((3 * 24 * 9, 3 * 10, 3 * 4 * 50))
    assert bill.total == pytest.approx(648 + 30 + 600)


def test_the_bill_has_the_refills_of_dead_servers():
    more = "horizon: 2y, probe_every: 1y, server_half_life: 1y, prices: {storage: 0, ingress: 1, egress: 2}"
    bill = forecast(loss_scenario(more)).cost
    assert (bill.ingress, bill.egress) == pytest.approx((3 * 500 * 2, 3 * 500 * 2))


@pytest.mark.parametrize(
    ("more", "method", "cause"),
    [
        (f"{MORTAL}, refill: 7d", "exact", "a refill that takes time"),
        (
            f"{MORTAL}, shocks: {{half_life: 1y, span: 1, impact: 0.5, duration: 1y}}",
            "exact",
            "impact below 1",
        ),
        (f"{MORTAL}, probe_every: 1min", "simulate", "the limit is 1,000,000"),
    ],
)
def test_what_a_method_cannot_solve_is_refused_with_the_cause(more, method, cause):
    with pytest.raises(Refused, match=cause):
        forecast(loss_scenario(more), Method(method))
