"""Each fault, and each order that only a drill has, by what the engine makes of it."""

import pytest

from archops.config.units import DAY, HOUR
from tests.sim.drill.playing import run

_ARCHIVE = """
title: Three stores
duration: 30d
archive:
  wear: 0
  stores:
    a: {profile: disk-server, site: hq}
    b: {profile: disk-server, site: hq, domains: {power: east}}
    c: {profile: disk-server, site: annex, domains: {power: east}}
  levels: {default: {copies: 2, audit: {every: 10y, segments: 1}}}
  collections: {c: {files: 20, stores: [a, b]}}
"""


def struck(fault, *orders, more=""):
    return run(f"{_ARCHIVE}timeline: [{{at: 1d, fault: {fault}}}]\n{more}", *orders)


def said(world, kind):
    return [event for event in world.log if event.kind == kind]


def test_rot_is_unknown_until_an_audit_and_the_debrief_tells_all_three_times():
    outcome, _ = struck("rot, store: a, count: 3", (10, "audit --all"))
    (episode,) = outcome.timeline
    assert (episode.began, episode.copies, episode.found) == (DAY, 3, 3)
    assert 10 * DAY < episode.detected < episode.mended < 11 * DAY
    between = [sample for sample in outcome.samples if 2 * DAY < sample.at < 9 * DAY]
    assert {(sample.known_at_risk, sample.at_risk) for sample in between} == {(0, 3)}
    assert max(sample.known_at_risk for sample in outcome.samples) == 3


@pytest.mark.parametrize(
    ("fault", "sign", "stores", "lost"),
    [
        ("glitch, store: a, factor: 1e5, lasts: 2d", "corrupt", {"a"}, 0),
        ("bad-batch, store: a, share: 1, over: 1d", "unchecked", {"a"}, 0),
        ("loss, store: a, count: 2", "missing", {"a"}, 0),
        ("unmount, store: b", "suspect", {"b"}, 0),
        ("ransomware, store: a", "suspect", {"a"}, 0),
        ("death, store: a", "suspect", {"a"}, 0),
        ("outage, domain: {power: east}", "unreachable", {"b", "c"}, 0),
        ("destruction, site: hq", "unreachable", {"a", "b"}, 20),
        ("breakdown, store: a", "news", {"a"}, 0),
    ],
)
def test_the_engine_finds_each_fault_where_it_struck(fault, sign, stores, lost):
    outcome, world = struck(fault, (5, "audit --all"))
    assert ({event.store for event in said(world, sign)}, outcome.files_lost) == (stores, lost)


def test_a_passing_loss_gives_its_files_back():
    outcome, world = struck("loss, store: [a, b], lasts: 2d", (5, "audit --all"))
    assert (outcome.files_lost, said(world, "missing"), outcome.timeline[0].mended) == (0, [], 3 * DAY)


def test_a_bought_store_costs_at_once_comes_later_and_takes_copies():
    outcome, world = run(_ARCHIVE, (1, "buy d disk-server"), (2, "migrate a d"), (9, "migrate a d"))
    assert (said(world, "news")[0].at, outcome.costs["purchases"]) == (8 * DAY, 6000)
    assert [len(world.stores[name].medium.copies()) for name in "ad"] == [0, 20]


def test_readers_wait_behind_an_audit_unless_they_go_to_the_least_busy_store():
    def delay(*orders):
        text = _ARCHIVE.replace("site: hq}", "site: hq, resources: 1, bandwidth: 1MB/s}")
        text += "traffic: {access: {route: a}}\nobjectives: {access_delay: 1h}\n"
        return run(f"{text}timeline: [{{at: 1d, do: request 1}}]", *orders)[0].objectives[0].actual

    scrub = (0.9, "audit --all --store a")
    assert delay((0, "route access least-busy"), scrub) < HOUR < delay() < delay(scrub)


def test_overlapping_prices_do_not_compound():
    once, often = (struck(f"price, store: a, factor: 100{more}")[0] for more in ("", ", every: 3h"))
    assert often.costs["storage"] == pytest.approx(once.costs["storage"], rel=0.05)


def test_a_technician_who_came_too_early_prevents_nothing_and_a_refused_order_is_shown_so():
    timeline = "timeline: [{at: 5d, fault: destruction, store: [a, b], unless_serviced: a}]"
    outcome, _ = run(_ARCHIVE + timeline, (0, "service a"), (0, "store retire a"))
    assert (outcome.files_lost, outcome.score < 50) == (20, True)
    assert ["(refused: " in order for _, order in outcome.orders] == [False, True]
