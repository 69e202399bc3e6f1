"""`archops forecast undetected`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from archops.config.units import counted
from archops.console.cli import output
from archops.console.cli.invocation import Invocation, plainly
from archops.core.errors import Refused

if TYPE_CHECKING:
    from decimal import Decimal

level_option = click.option(
    "--level", metavar="NAME", help="Start from the archive's files at this level; by default, its largest."
)
_STORE_FAULT, _DIGEST_FAULT = "2^-32", "2^-64"


def _chance(flag: str, text: str) -> "Decimal":
    from archops.sim.forecast.undetected import parse_chance

    try:
        return parse_chance(text)
    except ValueError as error:
        raise Refused(f"--{flag}-fault: {error}.") from None


@click.command()
@click.option(
    "--scheme", type=click.Choice(["sync", "master", "chain"]), help="How copies are written; else sync."
)
@click.option(
    "--view", type=click.Choice(["system", "user"]), help="Count all writes, or the one read; else user."
)
@click.option("--store-fault", metavar="P", multiple=True, help="Once for each copy, like 2^-32 or 1e-9.")
@click.option("--checksum-fault", metavar="P", help="Of the archive's own checksum, if it has one.")
@click.option(
    "--fallbacks", type=click.IntRange(0), metavar="M", help="How many other copies a read may try."
)
@click.option("--user-checksum-fault", metavar="P", help="Of a further checksum on the user's side.")
@click.option("--network-fault", metavar="P", help="By default 2^-32.")
@click.option("--software-fault", metavar="P", help="By default 2^-64.")
@click.option(
    "--operations", type=click.IntRange(1, 10**30), metavar="D", help="How many files are written and read."
)
@level_option
@plainly
def undetected(
    call: Invocation, scheme: str | None, view: str | None, store_fault: Sequence[str],
    checksum_fault: str | None, fallbacks: int | None, user_checksum_fault: str | None,
    network_fault: str | None, software_fault: str | None, operations: int | None, level: str | None,
) -> int:  # fmt: skip
    """Might a wrong file pass unnoticed?

    Each P is the chance of an undetected fault in one pass. With no --store-fault, it starts from this archive.
    """
    from archops.console.cli import forecast_inputs, forecast_reports
    from archops.sim.forecast import live
    from archops.sim.forecast import undetected as model

    assumptions: list[live.Assumption] = []

    def given(flag: str, value: object, otherwise: object, source: str) -> str:
        if value is None:
            assumptions.append(live.Assumption(f"--{flag}", str(otherwise), source))
        return str(otherwise if value is None else value)

    if store_fault and level:
        raise Refused("--level picks files of the archive, and --store-fault describes another. Give one.")
    if len(store_fault) > 32:
        raise Refused("--store-fault stands once for each copy, and 32 copies are the most.")
    if not store_fault:
        seen = forecast_inputs.observe(call, level)
        assumptions.append(live.holdings(seen)[-1])
        store_fault = [given("store-fault", None, _STORE_FAULT, "assumed: no audit sees these")] * len(
            live.holders(seen)
        )
        checksum_fault = given(
            "checksum-fault", checksum_fault, _DIGEST_FAULT, f"at most, for {seen.level.digest}"
        )
        fallbacks = int(given("fallbacks", fallbacks, len(store_fault) - 1, "a restore tries every copy"))
        operations = int(given("operations", operations, seen.versions, "catalogue: each version once"))
    setup = model.Setup(
        given("scheme", scheme, "sync", "as ingest writes"),
        given("view", view, "user", "assumed"),
        tuple(_chance("store", fault) for fault in store_fault),
        _chance("network", given("network-fault", network_fault, model.NETWORK_FAULT, "Tonne")),
        _chance("software", given("software-fault", software_fault, model.SOFTWARE_FAULT, "Tonne")),
        None if checksum_fault is None else _chance("checksum", checksum_fault),
        fallbacks or 0,
        None if user_checksum_fault is None else _chance("user-checksum", user_checksum_fault),
        operations or 1,
    )
    answer = model.written_out(model.probability(setup))
    steps = sorted({0, min(1, setup.fallbacks), setup.fallbacks})
    rows = [
        [each, *(f"{model.probability(replace(setup, scheme=each, fallbacks=m)) or 0.0:.9e}" for m in steps)]
        for each in model.SCHEMES
    ]
    lines = [
        f"The chance that a wrong file passes unnoticed in {counted(setup.operations, 'operation')}, with",
        f"{counted(len(store_fault), 'copy')} written by {setup.scheme}, in the {setup.view}'s view:",
        answer,
        "",
        *output.table(["scheme", *(f">{counted(m, 'fallback')}" for m in steps)], rows),
        "",
        "With like stores, sync beats master, which beats chain. More copies do not lower",
        "this risk, except with sync and fallbacks; the first fallback gains the most.",
        *forecast_reports.footnotes([], assumptions),
    ]
    return call.answer({"probability": answer, "assumptions": assumptions}, lines)
