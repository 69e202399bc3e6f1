"""Forecasts, as whole processes: seconds, and memory."""

import statistics

from archops.sim.forecast.cores import available
from tests.benchmarks.timing import ARCHOPS, ROUNDS, judge, sh

_SCENARIO = """\
horizon: 100000h
collection: {files: 10000, file_size: 50MB}
copies: 5
sector_half_life: 2000000h
audit: {every: 10000h, segments: 4}
server_half_life: 30000h
shocks: {half_life: 10000h, span: 2, impact: 1.0, duration: 10h}
"""
_GLITCHES = "glitches: {half_life: 2500h, impact: 0.5, duration: 1000h}\n"


def _time(title, work, arguments, most):
    runs = [sh(f"{ARCHOPS} -A demo forecast {arguments}", work) for _ in range(ROUNDS)]
    seconds = statistics.median(seconds for seconds, _ in runs)
    print(f"{title}: {seconds:.2f} s")
    judge("time", seconds, "s", round(most, 2))
    largest = max(mb for _, mb in runs)
    judge(
        f"memory, as {available() + 1} processes of the largest's size",
        largest * (available() + 1),
        "MB",
        500,
    )
    return seconds


def forecasts(work):
    (work / "shocks.yaml").write_text(_SCENARIO)
    (work / "glitches.yaml").write_text(_SCENARIO + _GLITCHES)
    sh(f"{ARCHOPS} demo --dir demo", work)
    simulate = "loss shocks.yaml --method simulate --runs 1000"
    small = _time("loss, 1,000 runs of 10,000 files", work, simulate, 5)
    _time("loss, 1,000 runs of a billion files", work, f"{simulate} --set collection.files=1e9", 2 * small)
    _time("advise, for the demo archive", work, "advise", 5)
    _time("advise, for the scenario", work, "advise shocks.yaml", 5)
    _time("advise, with glitches, so by simulation", work, "advise glitches.yaml", 5)
