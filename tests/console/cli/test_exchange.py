import json
import shutil
import subprocess

import pytest

from archops.console.cli import main
from tests.conftest import ARCHOPS
from tests.world import FILES, read_tree, rot, write_tree


@pytest.mark.slow
def test_from_a_depositors_manifest_through_the_loss_of_the_archive_to_an_auditors_exports(cli, tmp_path):
    source = write_tree(tmp_path / "source", FILES)
    subprocess.run("md5sum a.txt d/b.txt > ../MD5SUMS", shell=True, cwd=source, check=True)
    checked = cli("verify", "source", "--manifest", "MD5SUMS", "--results", "results")
    assert [checked[key] for key in ("ok", "corrupt", "missing", "extra", "warnings")] == [2, 0, 0, 1, []]
    assert (tmp_path / "results").read_text().startswith("a.txt OK ")
    assert "--manifest" in cli("verify", "source", code=2)["error"]["message"]

    cli("init")
    for store in ("one", "two"):
        cli("store", "add", store, store)
    assert cli("ingest", "source", "--collection", "c", "--manifest", "MD5SUMS")["verified"] == 2
    before = cli("show", "c", "a.txt")
    assert before["versions"][0]["further"][0]["digest"] in (tmp_path / "MD5SUMS").read_text()
    assert len(cli("backup", "create")["backups"]) == len(cli("backup", "list", "--verify")["backups"]) == 2
    assert cli("doctor")["errors"] == 0

    for command in (["rebuild"], ["backup", "restore"]):
        shutil.rmtree(tmp_path / "archive")
        rot(tmp_path / "one/c/a.txt")
        shutil.rmtree(tmp_path / "one/.archops/manifests")
        damaged = read_tree(tmp_path / "one")
        found = cli(*command, "one", "two", code=1)
        assert (found["files"], found["audit"]["corrupt"], read_tree(tmp_path / "one")) == (3, 1, damaged)
        assert cli("repair")["repaired"] == 1
        assert cli("show", "c", "a.txt")["id"] == before["id"]
    cli("manifests", "update")

    cli("export", "manifest", "c", "sums")
    subprocess.run(["sha256sum", "--strict", "-c", "../sums"], cwd=source, check=True, capture_output=True)
    for kind in ("premis", "report"):
        assert "left as it is" in cli("export", kind, "c", "sums", code=2)["error"]["message"]
        assert "lies in store" in cli("export", kind, "c", "one/c/x", code=2)["error"]["message"]
        cli("export", kind, "c", kind)
        assert "a.txt" in (tmp_path / kind).read_text()
    assert cli("export", "bag", "c", "bag")["restored"] == cli("verify", "bag")["ok"] == 3

    with (tmp_path / "archive/archive.yaml").open("a") as file:
        file.write(f"alerts: {{contacts: {{ops: {{command: [cp, /dev/stdin, {tmp_path}/told]}}}}}}\n")
    cli("alerts", "send")
    rot(tmp_path / "two/c/d/b.txt")
    cli("audit", "--all", code=1)  # as from cron, with no worker
    assert json.loads((tmp_path / "told").read_text())["alerts"][0]["examples"] == ["d/b.txt (corrupt)"]
    assert cli("alerts", "list")["contacts"][0]["waiting"] == []
    assert 'health="at_risk"} 1.0' in cli("metrics")["metrics"]


async def test_completion_knows_commands_and_this_archives_names(world, monkeypatch, capsys):
    await world.stock()
    monkeypatch.setenv("_ARCHOPS_COMPLETE", "bash_complete")
    for typed, offered in (("export m", "manifest"), ("migrate one t", "two"), ("audit --collection ", "c")):
        monkeypatch.setenv("COMP_WORDS", f"archops {typed}")
        monkeypatch.setenv("COMP_CWORD", str(typed.count(" ") + 1))
        assert (main.run([]), capsys.readouterr().out.split()) == (0, [f"plain,{offered}"])


@pytest.mark.slow
def test_bash_completes_with_the_printed_script():
    script = f"""
        eval "$({ARCHOPS} completion bash)"
        COMP_WORDS=(archops reb); COMP_CWORD=1; _archops_completion {ARCHOPS}; echo "${{COMPREPLY[@]}}"
    """
    assert (
        subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True).stdout
        == "rebuild\n"
    )
