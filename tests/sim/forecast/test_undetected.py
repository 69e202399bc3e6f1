from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import pytest

from archops.sim.forecast.undetected import SCHEMES, Setup, parse_chance, probability, written_out
from tests.sim.forecast.scenarios import published

NETWORK, SOFTWARE, NONE = parse_chance("2^-32"), parse_chance("2^-64"), Decimal(0)


@pytest.mark.parametrize("row", published("undetected-faults.csv"))
def test_each_published_chance_comes_out_to_its_digits(row):
    stores = (parse_chance(row["store_fault"]),) * int(row["copies"])
    inner, outer = (
        parse_chance(row[k]) if row[k] else None for k in ("checksum_fault", "user_checksum_fault")
    )
    operations = int(row["operations"])
    setup = Setup(
        row["scheme"], row["view"], stores, NETWORK, SOFTWARE, inner, int(row["fallbacks"]), outer, operations
    )
    ratio = Fraction(written_out(probability(setup))) / Fraction(row["probability"])
    assert abs(ratio - 1) < Fraction(1, 10 ** (30 if operations == 1 else 15))


@pytest.mark.parametrize(
    ("scheme", "view", "written"),
    [
        ("sync", "user", lambda a, b, c: (a, b, c)),
        ("master", "user", lambda a, b, c: (a, a * a * b, a * a * c)),
        ("chain", "user", lambda a, b, c: (a, a * a * b, a * a * b * b * c)),
        ("sync", "system", lambda a, b, c: [a * b * c] * 3),
        ("master", "system", lambda a, b, c: [a**3 * b * c] * 3),
        ("chain", "system", lambda a, b, c: [a * a * b * b * c] * 3),
    ],
)
def test_unlike_stores_each_count_in_their_own_place(scheme, view, written):
    a, b, c = 0.9, 0.8, 0.6
    reads = a * (1 + (1 - c) / 2), b * (1 + (1 - a) / 2), c * (1 + (1 - b) / 2)
    setup = Setup(scheme, view, tuple(map(Decimal, ("0.1", "0.2", "0.4"))), NONE, NONE, Decimal("0.5"), 1)
    ok = sum(w * read for w, read in zip(written(a, b, c), reads, strict=True)) / 3
    assert float(probability(setup)) == pytest.approx(1 - ok)


def test_sync_beats_master_which_beats_chain():
    sync, master, chain = (probability(Setup(s, "user", (NETWORK,) * 3, NETWORK, SOFTWARE)) for s in SCHEMES)
    assert sync < master < chain


def test_a_checksum_on_the_users_side_multiplies_the_chance():
    setup = Setup("sync", "user", (Decimal("0.5"),), NONE, NONE, operations=2)
    assert probability(setup) == Decimal("0.9375")
    assert probability(replace(setup, user_checksum=Decimal("0.01"))) == Decimal("0.009375")


def test_the_smallest_fault_keeps_its_digits():
    setup = Setup("sync", "user", (parse_chance("1e-400"),), NONE, NONE)
    assert written_out(probability(setup)) == "0." + "0" * 399 + "2" + "0" * 39
