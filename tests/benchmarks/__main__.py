"""`make bench`, or `make bench ONLY="audit_small memory"`. It needs root, rhash, rsync, PostgreSQL and 25 GB."""

import multiprocessing
import shutil
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import (
    console,
    drills,
    fleet,
    forecast,
    growth,
    large,
    manifests,
    servers,
    serving,
    throughput,
)

ALL = {
    each.__name__: each
    for each in (
        throughput.audit_small,
        throughput.audit_large,
        throughput.migrate_small,
        throughput.migrate_large,
        throughput.memory,
        growth.real_files,
        growth.catalogue,
        fleet.outages,
        fleet.postgresql,
        large.block_digests,
        large.chunked,
        servers.s3,
        servers.sftp,
        manifests.verify_long,
        manifests.rebuild,
        serving.serving,
        console.console,
        forecast.forecasts,
        drills.drills,
    )
}

if unknown := set(sys.argv[1:]) - set(ALL):
    sys.exit(f"no such benchmark: {', '.join(unknown)}. There are: {', '.join(ALL)}")
if absent := [tool for tool in ("rhash", "rsync") if not shutil.which(tool)]:
    sys.exit(f"install the peers first: {', '.join(absent)}")
for name in sys.argv[1:] or ALL:
    with tempfile.TemporaryDirectory(prefix="archops-bench-") as work:
        process = multiprocessing.Process(target=ALL[name], args=[Path(work)])  # peak memory is inherited
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(process.exitcode)
