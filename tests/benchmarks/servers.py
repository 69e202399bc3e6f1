"""A verified copy to S3 and to SFTP, against `rclone copy` and `rclone check --download`."""

import os
import random
import shlex
from urllib.parse import urlsplit

from tests.benchmarks.throughput import large_files
from tests.benchmarks.timing import ARCHOPS, RCLONE, race, sh
from tests.places import flags
from tests.servers import ENVIRONMENT, SECRET, Seaweed, Sshd


def _s3_remote(location, settings):
    options = (
        f"provider=SeaweedFS,access_key_id=dummy,secret_access_key={SECRET},endpoint='{settings['endpoint']}'"
    )
    return f":s3,{options}:{location.removeprefix('s3://')}"


def _sftp_remote(location, settings):
    """Without its hashes, which start a command on the server for each file."""
    at = urlsplit(location)
    options = f"host={at.hostname},port={at.port},user={at.username},key_file={settings['identity_file']}"
    return f":sftp,{options},known_hosts_file={settings['known_hosts']},disable_hashcheck,shell_type=none:{at.path}"


def _small_files(root):
    rng = random.Random(1)
    for n in range(5000):
        (folder := root / f"d{n // 500:02}").mkdir(parents=True, exist_ok=True)
        (folder / f"f{n:05}").write_bytes(rng.randbytes(rng.randrange(4096, 16385)))


def _copies(name, kind, remote, work):
    os.environ.update(ENVIRONMENT)
    os.environ.pop("AWS_CA_BUNDLE", None)
    _small_files(work / "small")
    large_files(work / "large", 4, 256)
    with kind(work / "server") as server:

        def afresh():
            (work / "remote").write_text(remote(*server.place()))
            add = shlex.join(flags(server.place()))
            sh(
                f"rm -rf archive; {ARCHOPS} -A archive init --copies 1; {ARCHOPS} -A archive store add far {add}",
                work,
            )

        rclone = f"{RCLONE} -q --config ''"
        for files, what, target in (
            ("large", "4 files of 256 MiB", 0.8),
            ("small", "5,000 files of 4-16 KiB", 0.5),
        ):
            peer = f'{rclone} copy {files} "$(cat remote)"; {rclone} check --download {files} "$(cat remote)"'
            race(
                f"Verified copy to {name} of {what} (500 MB at most)", work,
                f"{ARCHOPS} -A archive ingest {files} --collection c",
                {"rclone copy, check --download": (peer, target)}, afresh,
            )  # fmt: skip


def s3(work):
    _copies("S3", Seaweed, _s3_remote, work)


def sftp(work):
    _copies("SFTP", Sshd, _sftp_remote, work)
