"""Times whole processes with a cold cache, alternating archops and its peers."""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

ARCHOPS = str(Path(sys.executable).with_name("archops"))
RCLONE = str(Path(sys.executable).with_name("rclone"))
ROUNDS = int(os.environ.get("ROUNDS", "3"))


def sh(script, cwd):
    """Run a script. Give its seconds, and the peak memory in MB of its largest process."""
    start = time.perf_counter()
    child = subprocess.Popen(["bash", "-ec", script], cwd=cwd, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        sys.exit(f"exit {child.returncode}: {script}")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6


def drop_caches():
    """Forget the data, but not the programs: every side starts as a second run of it would."""
    os.sync()
    try:
        Path("/proc/sys/vm/drop_caches").write_text("3")
    except OSError:
        sys.exit("dropping the cache needs root")
    warm = f"{ARCHOPS} -A /nonexistent status; rhash -V; rsync -V; {RCLONE} version"
    subprocess.run(warm, shell=True, capture_output=True, check=False)


def race(title, cwd, ours, peers, before=lambda: None):
    """`peers` maps a name to its script and to the ratio that archops should reach, if any."""
    scripts = {"archops": ours, **{name: script for name, (script, _) in peers.items()}}
    runs = {name: [] for name in scripts}
    for _ in range(ROUNDS):
        for name, script in scripts.items():
            before()
            drop_caches()
            runs[name].append(sh(script, cwd))
    median = {name: statistics.median(seconds for seconds, _ in each) for name, each in runs.items()}
    print(
        f"{title}: archops {median['archops']:.2f} s, {max(mb for _, mb in runs['archops']):.0f} MB at most"
    )
    for name, (_, target) in peers.items():
        ratio = median[name] / median["archops"]
        verdict = f" (target {target}x: {'met' if ratio >= target else 'MISSED'})" if target else ""
        print(f"  {ratio:.2f}x {name} ({median[name]:.2f} s){verdict}", flush=True)


def judge(what, value, unit, most):
    verdict = "met" if value <= most else "MISSED"
    print(
        f"  {what}: {value:,.{2 if value < 2 else 1 if value < 100 else 0}f} {unit} (target {most:,}: {verdict})",
        flush=True,
    )
