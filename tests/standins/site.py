"""A site with every kind of tape and command store. Only rclone is real; the rest are stand-ins."""

import json
import os
import sys
from pathlib import Path

import pytest

from tests.servers import BIN
from tests.standins import programs
from tests.world import read_tree

DOCS = Path(__file__).parents[2] / "docs"
OPERATIONS = ("exists", "get", "save", "delete", "rename", "list")
KINDS = {
    "hsm": {"type": "hsm", "locate": "locate", "recall": "recall", "release": "release"},
    **{preset: {"type": "hsm", "preset": preset} for preset in ("ltfs", "lustre", "spectrum-protect")},
    "own": {"type": "command", **{name: f"site-store {name}" for name in OPERATIONS}},
    "own, no rename": {"type": "command", **{name: f"site-store {name}" for name in (*OPERATIONS[:4], "checksum")}},
    **{preset: {"type": "command", "preset": preset} for preset in ("rclone", "hpss", "irods")},
}  # fmt: skip


class Site:
    def __init__(self, home):
        self.home, self.bin, self.root = home, home / "bin", home / "far/archive"
        for folder in (self.bin, self.root, home / "tape"):
            folder.mkdir(parents=True)
        start = (
            f"import sys\nsys.path.append({str(Path(__file__).parent)!r})\nimport programs\nprograms.main()\n"
        )
        self.install("standin", f"#!{os.path.realpath(sys.executable)} -IS\n{start}")
        for name in programs.PROGRAMS:
            (self.bin / name).symlink_to("standin")
        self.install(
            "site-store", (DOCS / "site-commands.md").read_text().split("```bash\n")[1].split("```")[0]
        )
        (self.bin / "rclone").symlink_to(BIN / "rclone")

    def install(self, name, text):
        (self.bin / name).write_text(text)
        (self.bin / name).chmod(0o755)

    def place(self, kind):
        self.kind = kind
        elsewhere = {"hpss": "/archive", "irods": "/archive", "rclone": f"far:{self.root}"}
        return elsewhere.get(kind, str(self.root)), dict(KINDS[kind])

    def held(self, location=None):
        return read_tree(self.root)

    def files(self):
        return sorted(path for path in self.root.rglob("*") if path.is_file() and path.name != "store.json" and (
            ".archops" not in path.parts or "versions" in path.parts
        ))  # fmt: skip

    def to_tape(self, path, volume, position, online=False):
        if self.kind == "ltfs":
            for name, value in {"volumeUUID": volume, "partition": "b", "startblock": position}.items():
                os.setxattr(path, f"user.ltfs.{name}", str(value).encode())
            return
        programs.archive(path, volume, position)
        programs.release([] if online else [path])

    def fail(self, program, script):
        (self.home / f"fault.{program}").write_text(script)

    def mend(self, program):
        (self.home / f"fault.{program}").unlink()

    def log(self, word):
        """What followed the word, for each time it was noted."""
        path = self.home / "log"
        rows = map(json.loads, path.read_text().splitlines()) if path.exists() else ()
        return [rest[0] if rest else None for first, *rest in rows if first == word]


@pytest.fixture
def site(tmp_path, monkeypatch):
    site = Site(tmp_path / "site")
    monkeypatch.setenv("SITE", str(site.home))
    monkeypatch.setenv("PATH", f"{site.bin}:{os.environ['PATH']}")
    monkeypatch.setenv("RCLONE_CONFIG_FAR_TYPE", "local")
    return site
