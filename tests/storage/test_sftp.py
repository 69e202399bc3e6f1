"""SFTP against OpenSSH."""

import os
import subprocess

import asyncssh
import pytest

from archops.storage import Content, NotFound, Unreachable
from archops.storage.sftp.store import SftpStore
from tests.places import AWKWARD, aclosing_store, copies_in, flags, opened, reasons, stocked
from tests.servers import Sshd
from tests.world import FILES, read_tree, rot


async def works(location, settings):
    async with aclosing_store(opened(location, settings)) as store:
        return await store.exists(b"none") is None


@pytest.mark.slow
def test_a_changed_host_key_or_a_wrong_login_judges_and_deletes_nothing(cli, tmp_path):
    with Sshd(tmp_path / "sshd") as server:
        stocked(cli, tmp_path, place := server.place(), FILES)
        cli("store", "set", "far", f"identity_file={server.new_key('stranger')}")
        refused = cli("audit", "--all", code=3)
        cli("store", "set", "far", f"identity_file={server.identity}")
    server.new_key("host")
    with server:
        changed = cli("audit", "--all", code=3)
        assert "host key" in reasons(cli("migrate", "far", "disk", "--yes", code=3))
    assert (refused["unchecked"], changed["unchecked"]) == (3, 3)
    assert "refused the login" in reasons(refused) and "is unknown or has changed" in reasons(changed)
    assert copies_in(server.held(place[0])) == FILES


async def test_the_users_ssh_configuration_is_followed_but_cannot_turn_off_host_keys(
    sshd, tmp_path, monkeypatch
):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / ".ssh").mkdir()
    host = f"Host vault\n HostName 127.0.0.1\n Port {sshd.port}\n IdentityFile {sshd.identity}\n"
    (tmp_path / ".ssh/config").write_text(host)
    with pytest.raises(Unreachable, match="host key"):
        await works(location := f"sftp://vault{sshd.data}", {})
    (tmp_path / ".ssh/known_hosts").write_text(sshd.known_hosts.read_text())
    assert await works(location, {})
    (tmp_path / ".ssh/known_hosts").unlink()
    for lax in (
        "UserKnownHostsFile none",
        "StrictHostKeyChecking no",
        "Match final\n UserKnownHostsFile none",
    ):
        (tmp_path / ".ssh/config").write_text(f"{host} {lax}\n")
        with pytest.raises(Unreachable, match="host key"):
            await works(location, {})


async def test_a_password_comes_from_a_variable_and_a_wrong_one_is_not_repeated(tmp_path, monkeypatch):
    """Against asyncssh's server, since OpenSSH takes passwords only for accounts of the system."""

    class Login(asyncssh.SSHServer):
        def password_auth_supported(self):
            return True

        def validate_password(self, username, password):
            return (username, password) == ("keeper", "the-right-secret")

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)
    key = asyncssh.generate_private_key("ssh-ed25519")
    async with asyncssh.listen(
        "127.0.0.1", 0, server_factory=Login, server_host_keys=[key], sftp_factory=True
    ) as server:
        (tmp_path / "hosts").write_bytes(b"[127.0.0.1]:%d " % server.get_port() + key.export_public_key())
        location = f"sftp://keeper@127.0.0.1:{server.get_port()}{tmp_path}"
        settings = {"known_hosts": str(tmp_path / "hosts"), "password_env": "SFTP_PASSWORD"}
        monkeypatch.setenv("SFTP_PASSWORD", "a-wrong-secret")
        with pytest.raises(Unreachable, match="refused the login") as refusal:
            await works(location, settings)
        assert "secret" not in str(refusal.value)
        monkeypatch.setenv("SFTP_PASSWORD", "the-right-secret")
        assert await works(location, settings)


async def test_a_key_comes_from_the_agent(sshd, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    location, settings = sshd.place()
    del settings["identity_file"]
    with pytest.raises(Unreachable, match="refused the login"):
        await works(location, settings)
    monkeypatch.chdir(tmp_path)  # a socket's path must be short
    monkeypatch.setenv("SSH_AUTH_SOCK", "./agent")
    with subprocess.Popen(["ssh-agent", "-D", "-a", "./agent"], stdout=subprocess.PIPE) as agent:
        try:
            agent.stdout.readline()
            subprocess.run(["ssh-add", "-q", sshd.identity], check=True)
            assert await works(location, settings)
        finally:
            agent.kill()


@pytest.mark.slow
async def test_a_locked_key_takes_its_passphrase_from_a_file(sshd, tmp_path):
    (key := tmp_path / "key").write_bytes(sshd.identity.read_bytes())
    key.chmod(0o600)
    subprocess.run(
        ["ssh-keygen", "-qp", "-a1", "-N", "open sesame", "-f", key], check=True, capture_output=True
    )
    location, settings = sshd.place()
    settings |= {"identity_file": str(key), "passphrase_file": str(tmp_path / "phrase")}
    (tmp_path / "phrase").write_text("wrong words\n")
    with pytest.raises(Unreachable) as refusal:
        await works(location, settings)
    assert "wrong words" not in str(refusal.value)
    (tmp_path / "phrase").write_bytes(b"\xef\xbb\xbfopen sesame\r\n")
    assert await works(location, settings)


@pytest.mark.slow
def test_a_server_without_fsync_links_or_statvfs_works_with_warnings(cli, tmp_path, sshd):
    class Plain(Sshd):
        subsystem = "internal-sftp -P fsync,hardlink,statvfs,posix-rename"

    cli("init", "--copies", "1")
    assert cli("store", "add", "full", *flags(sshd.place()))["warnings"] == []
    with Plain(tmp_path / "sshd") as server:
        flush, rename = cli("store", "add", "far", *flags(server.place()))["warnings"]
        assert "no fsync" in flush and "atomic rename" in rename
        checks = {check["name"]: check["outcome"] for check in cli("store", "test", "far")["checks"]}
    assert (checks["rename never replaces"], checks["free space is known"]) == ("passed", "skipped")


@pytest.mark.slow
def test_hashing_on_the_far_host_moves_no_data_and_runs_no_name(cli, tmp_path, sshd, monkeypatch):
    stocked(cli, tmp_path, place := sshd.place(), AWKWARD, remote_hash="true")
    read, open_ = [], SftpStore._open
    monkeypatch.setattr(SftpStore, "_open", lambda self, key, *a: read.append(key) or open_(self, key, *a))
    rot(sshd.directory(place[0]) / "c/plain.txt")
    (sshd.directory(place[0]) / "c/Case").unlink()
    found = cli("audit", "--all", code=1)
    assert (found["ok"], found["corrupt"], found["missing"]) == (len(AWKWARD) - 2, 1, 1)
    assert read and [key for key in read if key.startswith(b"c/")] == []
    assert not os.path.exists(os.path.expanduser("~/pwned"))
    assert cli("audit", "--all", "--dry-run")["plan"][0]["bytes_read_out"] == 0


async def test_a_far_host_that_prints_no_digests_gives_no_verdict(tmp_path):
    class SftpOnly(Sshd):
        def command(self):
            return [*super().command(), "-o", "ForceCommand=internal-sftp"]

    with SftpOnly(tmp_path / "sshd") as server:
        async with aclosing_store(opened(*server.place(), remote_hash="true")) as store:
            await store.save(b"c/file", Content.of(b"bytes"))
            with pytest.raises(Unreachable, match="instead of a digest"):
                await store.checksum(b"c/file", "sha256")


async def test_no_link_on_the_server_is_followed(sshd, tmp_path):
    place = sshd.place()
    (outside := tmp_path / "outside").mkdir()
    (outside / "file").write_bytes(b"theirs")
    (root := sshd.directory(place[0])).mkdir()
    (root / "folder").symlink_to(outside)
    (root / "file").symlink_to(outside / "file")
    async with aclosing_store(opened(*place)) as store:
        assert all(isinstance(each, NotFound) for each in await store.get_many([b"folder/file", b"file"]))
        assert all(await store.save_many([(key, Content.of(b"x")) for key in (b"folder/new", b"file")]))
        await store.delete(b"folder/file")
    assert read_tree(outside) == {"file": b"theirs"}


def test_a_store_at_inside_or_around_another_is_refused_by_any_protocol(cli, tmp_path, sshd):
    location, settings = sshd.place()
    server = location.partition(str(sshd.data))[0]
    (tmp_path / "outer").mkdir()
    cli("init")
    cli("store", "add", "disk", "outer/disk")
    (tmp_path / "link").symlink_to("outer/disk/.archops")
    for path, says in (
        ("outer/disk", "already the store"), ("outer/disk/in", "lies inside the store"),
        ("link/in", "lies inside the store"), ("outer", '"disk" lies inside'),
    ):  # fmt: skip
        assert (
            says
            in cli("store", "add", "far", *flags((f"{server}{tmp_path}/{path}", settings)), code=2)["error"][
                "message"
            ]
        )
    (tmp_path / "other").mkdir()
    cli("store", "add", "far", *flags((f"{server}{tmp_path}/other/far", settings)))
    assert '"far" lies inside' in cli("store", "add", "around", "other", code=2)["error"]["message"]
    assert not (tmp_path / "other/.archops/store.json").exists()
