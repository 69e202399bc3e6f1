import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import archops.core
import archops.storage

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_makes_an_archive(tmp_path, source):
    if source == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, ROOT], check=True)
        (wanted,) = tmp_path.glob("*.whl")
    elif shutil.which("git") and (ROOT / ".git").exists():
        wanted = f"git+file://{ROOT}"
    else:
        pytest.skip("needs git, and a clone")
    subprocess.run([*PIP, "install", *OFFLINE, "--target", tmp_path / "site", wanted], check=True)
    script = "import archops.console.cli.main as m; print(m.__file__); m.run(['-A', 'a', 'init'])"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path / "site", capture_output=True, text=True, check=True
    )
    assert done.stdout.startswith(str(tmp_path / "site"))
    assert (tmp_path / "site/a/catalogue.db").exists()
    assert (tmp_path / "site/archops/console/tui/console.tcss").exists()


def test_the_public_api_is_documented_and_its_example_runs(tmp_path):
    page = (ROOT / "docs/python.md").read_text()
    methods = [name for name in vars(archops.core.Archive) if not name.startswith("_")]
    assert [
        name for name in (*archops.core.__all__, *archops.storage.__all__, *methods) if f"`{name}" not in page
    ] == []
    (tmp_path / "scans").mkdir()
    (tmp_path / "scans/page.tif").write_bytes(b"scan")
    subprocess.run(
        [sys.executable, "-c", page.split("```python\n")[1].split("```")[0]], cwd=tmp_path, check=True
    )
    assert (tmp_path / "restored/page.tif").read_bytes() == b"scan"
