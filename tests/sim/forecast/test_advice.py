import itertools

import pytest

from archops.sim.forecast import advice, cautions, ratings
from tests.sim.forecast.scenarios import loss_scenario

BASE = "audit: {every: 1y, segments: 4}, sector_half_life: 50000000h, server_half_life: 10y"
SITES = (
    "copies: 2, shocks: {half_life: 50y, domain: site}, stores: [{name: a, domains: {site: x}},"
    " {name: b, domains: {site: x}}, {name: c, domains: {site: y}}]"
)


@pytest.fixture(scope="module")
def everything():
    """Every number of copies at every interval, weighed one by one."""
    scenario = loss_scenario(BASE)
    places = [tuple(f"new-{n + 1}" for n in range(copies)) for copies in range(1, 8)]
    return [
        advice.weigh(scenario, advice.Policy(*each)) for each in itertools.product(places, advice.INTERVALS)
    ]


@pytest.mark.parametrize("target", [100, 1, 1e-4])
def test_the_advice_is_the_cheapest_policy_that_meets_the_target(everything, target):
    cheapest = min(
        (each for each in everything if each.files_lost.high <= target), key=lambda each: each.cost
    )
    assert advice.advise(loss_scenario(BASE), target, None).choice == cheapest


def test_the_advice_is_the_safest_policy_within_the_budget(everything):
    safest = min((each for each in everything if each.cost <= 6000), key=lambda each: each.files_lost.high)
    found = advice.advise(loss_scenario(BASE), None, 6000)
    assert found.choice == safest
    for cheaper, safer in itertools.pairwise(found.frontier):
        assert cheaper.cost < safer.cost
        assert cheaper.files_lost.high > safer.files_lost.high


@pytest.mark.slow
def test_a_scenario_with_no_exact_solution_is_advised_by_simulation(everything):
    scenario = loss_scenario(f"{BASE}, glitches: {{half_life: 1y, impact: 0.001, duration: 1h}}")
    cheapest = min((each for each in everything if each.files_lost.high <= 30), key=lambda each: each.cost)
    choice = advice.advise(scenario, 30, None).choice
    assert (choice.method, choice.policy) == ("simulate", cheapest.policy)


def test_an_aim_that_cannot_be_met_gives_no_choice():
    found = advice.advise(loss_scenario(BASE), 1e-4, 3000)
    assert found.choice is None
    assert found.frontier


def test_two_copies_are_put_at_two_sites():
    found = advice.advise(loss_scenario(f"{BASE}, {SITES}"), 1000, None)
    assert found.current.policy.stores == ("a", "b")
    assert len(found.choice.policy.stores) == 2
    assert "c" in found.choice.policy.stores


def test_an_audit_that_the_drives_cannot_complete_is_not_advised():
    found = advice.advise(loss_scenario(f"{BASE}, collection: {{files: 1e7, file_size: 100MB}}"), None, 1e12)
    assert min(option.policy.audit_every for option in found.frontier) == advice.YEAR


def test_subverted_auditors_set_the_least_copies():
    scenario = loss_scenario(f"{BASE}, subverted_auditors: 2, shocks: {{half_life: 1y, span: 3}}")
    assert len(advice.advise(scenario, 10_000, None).choice.policy.stores) == 10


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (SITES, 'a and b share the site "x"'),
        (
            "copies: 2, stores: [{name: a, domains: {provider: p}}, {name: b, domains: {provider: p}}]",
            "provider",
        ),
        ("read_rate: 10kB/s", "cannot be completed: at 10.0 kB/s, a store needs 1.6y"),
        ("copies: 1", "nothing can repair"),
        ("audit: ", "never repaired"),
        ("audit: {every: 1y, segments: 4, sampling: random}", "unread"),
        ("shocks: {half_life: 1y, span: 3}", "every copy"),
        ("subverted_auditors: 1", "it takes 4 copies"),
    ],
)
def test_each_weakness_gets_its_warning(more, words):
    assert cautions.warnings(loss_scenario(BASE)) == []
    (warning,) = cautions.warnings(loss_scenario(f"{BASE}, {more}"))
    assert words in warning


@pytest.mark.parametrize(
    ("given", "weights", "level"),
    [
        ([1, 1, 1, 1, 1], None, "normal"),
        ([1, 1, 1, 1, 2], None, "elevated"),
        ([1, 2, 3, 2, 2], [0.1, 0.7, 0.1, 0.3, 0.2], "elevated"),
        ([3, 2, 2, 2, 2], None, "comprehensive"),
        ([1, 3, 1, 1, 1], [1, 9, 1, 1, 1], "comprehensive"),
    ],
)
def test_the_mean_of_the_ratings_names_the_level(given, weights, level):
    assert ratings.rate(given, weights).level == level
