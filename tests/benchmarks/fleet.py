"""What an outage costs a campaign on three workers, and what PostgreSQL costs a job."""

import time

from tests import postgres
from tests.benchmarks.throughput import small_files
from tests.benchmarks.timing import ARCHOPS, drop_caches, judge, sh
from tests.fleet import Fleet

_FAULTS = (
    (None, "", 3), ("kill", "leader", 1), ("kill", "helper", 1), ("pause", "leader", 3), ("pause", "helper", 3),
    ("crash_the_database", "helper", 3),
)  # fmt: skip


def outages(work):
    print("A campaign on three workers, with the default lease of 30 s")
    with postgres.server() as server:
        for fault, role, hosts in _FAULTS:
            with Fleet(work / f"{fault}-{role}", server) as fleet:
                fleet.stock(300)
                for n in range(3):
                    fleet.start(host=n % hosts)
                job, start = fleet.campaign("500kB/s"), time.perf_counter()
                if fault:
                    getattr(fleet, fault)(role)
                assert fleet.ended(job) == "done"
                seconds = time.perf_counter() - start
                fleet.check_that_all_has_moved()
            if not fault:
                print(f"  undisturbed: {(usual := seconds):.1f} s")
            else:
                judge(f"more, after {fault} ({role})", seconds - usual, "s", 60)


def postgresql(work):
    small_files(work / "source", 30_000)
    with postgres.server() as server:
        for name, option in (("SQLite", ""), ("PostgreSQL", f"--catalogue {server.database()}")):
            ours = f"{ARCHOPS} -A {name}"
            sh(
                f"{ours} init {option}; for s in a b; do {ours} store add $s {name}-$s 2>/dev/null; done",
                work,
            )
            print(f"30,000 files of 4-16 KiB in 2 copies, on {name}")
            for command in ("ingest source --collection c", "audit --all"):
                drop_caches()
                print(f"  {command.split()[0]}: {sh(f'{ours} {command}', work)[0]:.1f} s", flush=True)
            if option:
                size = sum(path.stat().st_size for path in (server.data / "base").rglob("*")) - 30e6
            else:
                size = (work / name / "catalogue.db").stat().st_size
            print(f"  catalogue: {size / 30_000:,.0f} bytes a file")
