"""Might a wrong file pass unnoticed? Tonne's model of writing n copies and reading one back."""

import math
import re
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext

from archops.core.errors import Refused

SCHEMES = ("sync", "master", "chain")
NETWORK_FAULT, SOFTWARE_FAULT = "2^-32", "2^-64"
DIGITS = 40
_SMALLEST = Decimal("1e-400")
_WORKING = Context(prec=600)
"""Enough that 1 minus the smallest fault keeps every digit that is printed."""


def parse_chance(text: str) -> Decimal:
    with localcontext(_WORKING):
        if found := re.fullmatch(r"\s*(2|10)\^-(\d{1,4})\s*", text):
            chance = Decimal(found[1]) ** -int(found[2])
        elif re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,4})?\s*", text):
            chance = Decimal(text)
        else:
            raise ValueError(f"{text!r} is not a chance; write it like 2^-32 or 1e-9")
    if chance > 1 or 0 < chance < _SMALLEST:
        raise ValueError(f"{text!r} is not a chance from 1e-400 to 1, or 0")
    return chance


@dataclass(frozen=True)
class Setup:
    """The chances are those of an undetected fault in one pass."""

    scheme: str
    view: str
    stores: tuple[Decimal, ...]
    network: Decimal
    software: Decimal
    checksum: Decimal | None = None
    fallbacks: int = 0
    user_checksum: Decimal | None = None
    operations: int = 1


def _clean_writes(setup: Setup, stores: list[Decimal], network: Decimal, software: Decimal) -> list[Decimal]:
    """For each store, the chance that the writes which count for it were clean."""
    hop, paths = software * network**2, [stores[0] * software * network**2]
    if setup.scheme == "sync":
        everything = math.prod(stores) * software * network ** (len(stores) + 1)
        return [everything if setup.view == "system" else store * hop for store in stores]
    everything = paths[0]
    for n, store in enumerate(stores[1:], 1):
        source = 0 if setup.scheme == "master" else n - 1
        paths.append(paths[source] * stores[source] * store * hop)
        everything *= stores[source] * store * hop
    return [everything] * len(stores) if setup.view == "system" else paths


def probability(setup: Setup) -> Decimal:
    """That at least one operation hands over a wrong file unnoticed. Raise `Refused` for impossible fallbacks."""
    if setup.fallbacks and setup.checksum is None:
        raise Refused("only a checksum can tell when to fall back. Give --checksum-fault, or no --fallbacks.")
    if setup.fallbacks >= (count := len(setup.stores)):
        raise Refused(
            f"--fallbacks is {setup.fallbacks}, and must be less than the number of stores ({count})."
        )
    with localcontext(_WORKING):
        stores, network, software = (
            [1 - fault for fault in setup.stores],
            1 - setup.network,
            1 - setup.software,
        )
        retry, ok = (1 - (setup.checksum or 0)) * software * network, Decimal(0)
        for j, written in enumerate(_clean_writes(setup, stores, network, software)):
            reached = Decimal(1)
            for i in range(setup.fallbacks + 1):
                ok += written * stores[j] * software * network**2 * reached
                reached *= retry * setup.stores[(j - i - 1) % count]
        answer = 1 - (ok / count) ** setup.operations
        return answer if setup.user_checksum is None else answer * setup.user_checksum


def written_out(chance: Decimal) -> str:
    """With `DIGITS` significant digits and no exponent."""
    return format(Decimal(f"{chance:.{DIGITS - 1}e}"), "f") if chance else "0"
