"""Real archops processes."""

import json
import os
import select
import subprocess
from contextlib import suppress

from tests.conftest import ARCHOPS
from tests.world import sql


def archops(*arguments, code=0, before=()):
    """Run a command to its end, check its exit code unless that is None, and give its JSON."""
    done = subprocess.run(
        [*before, ARCHOPS, *arguments, "--json"], capture_output=True, text=True, check=False
    )
    assert code in (None, done.returncode), done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return json.loads(done.stdout)


def until(process, condition):
    """Wait for `condition()`, which must come to hold while the process lives."""
    while not condition():
        with suppress(subprocess.TimeoutExpired):
            assert process.wait(0.02) is None, "the process ended first"


def wait_for_workers(home):
    for (pid,) in sql(home, "SELECT pid FROM worker"):
        with suppress(ProcessLookupError):
            handle = os.pidfd_open(pid)
            select.select([handle], [], [])
            os.close(handle)
