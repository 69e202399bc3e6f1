"""Real servers on loopback. Each gives the location and settings of a new store, and can be killed."""

import getpass
import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

BIN = Path(sys.executable).parent
SSHD = "/usr/sbin/sshd"
SECRET = "dummy-secret-0123456789"
ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true", "AWS_ENDPOINT_URL": "http://127.0.0.1:1",
    "AWS_CONFIG_FILE": os.devnull, "AWS_SHARED_CREDENTIALS_FILE": os.devnull, "RCLONE_CONFIG": os.devnull,
    "DAV_PASSWORD": SECRET, "no_proxy": "*", "SSH_AUTH_SOCK": "",
}  # fmt: skip
"""With these, no client finds a real key or leaves this machine."""


def free_ports(count=1):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def _family(pid):
    try:
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        children = [int(child) for each in lists for child in each.read_text().split()]
    except OSError:
        children = []
    return [pid, *(each for child in children for each in _family(child))]


class Server:
    def __init__(self, home):
        self.home, self.data, self.process = home, home / "data", None
        self.data.mkdir(parents=True)
        (self.port,) = free_ports()
        self._names = (f"store{n}" for n in itertools.count())
        self.prepare()

    def prepare(self):
        pass

    def ready(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True

    def start(self):
        with (self.home / "log").open("ab") as log:
            self.process = subprocess.Popen(
                list(map(str, self.command())),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.home,
            )
        deadline = time.monotonic() + 120
        while not self.ready():
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(0.05)
            if self.process.returncode is not None or time.monotonic() > deadline:
                self.kill()
                raise AssertionError((self.home / "log").read_text()[-3000:])
        return self

    def signal(self, number):
        """To the server and the processes that it has forked for its clients."""
        for pid in _family(self.process.pid) if self.process.poll() is None else ():
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    def kill(self):
        self.signal(signal.SIGKILL)
        self.process.wait()

    __enter__ = start

    def __exit__(self, *_):
        self.kill()


class _S3(Server):
    def client(self):
        import boto3
        from botocore.config import Config

        return boto3.session.Session("dummy", SECRET, region_name="us-east-1").client(
            "s3",
            endpoint_url=self.endpoint,
            config=Config(retries={"total_max_attempts": 1}, read_timeout=30),
        )

    @property
    def endpoint(self):
        return f"http://127.0.0.1:{self.port}"

    def place(self, bucket="bucket"):
        return f"s3://{bucket}/{next(self._names)}", {"endpoint": self.endpoint}

    def ready(self):
        from botocore.exceptions import BotoCoreError, ClientError

        if not super().ready():
            return False
        client = self.client()
        with suppress(BotoCoreError, ClientError):
            with suppress(ClientError):
                client.create_bucket(Bucket="bucket")
            client.put_object(Bucket="bucket", Key="ready", Body=b"ready" * 1000)
            return client.get_object(Bucket="bucket", Key="ready")["Body"].read()

    def held(self, location):
        """The bytes in a store, by key."""
        bucket, _, prefix = location.removeprefix("s3://").partition("/")
        client = self.client()
        pages = client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix + "/")
        keys = [each["Key"] for page in pages for each in page.get("Contents", ())]
        return {
            key[len(prefix) + 1 :]: client.get_object(Bucket=bucket, Key=key)["Body"].read() for key in keys
        }


class Seaweed(_S3):
    def prepare(self):
        keys = [{"accessKey": "dummy", "secretKey": SECRET}]
        identity = {
            "name": "tests",
            "credentials": keys,
            "actions": ["Admin", "Read", "Write", "List", "Tagging"],
        }
        (self.home / "s3.json").write_text(json.dumps({"identities": [identity]}))
        names = [
            f"{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")
        ]
        self._ports = dict(zip(names, free_ports(len(names)), strict=True))
        self.port = self._ports["s3.port"]

    def command(self):
        return [
            BIN / "weed", "server", f"-dir={self.data}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1",
            "-master.telemetry=false", "-master.volumeSizeLimitMB=512", "-volume.max=100", "-volume.minFreeSpace=0",
            "-master.electionTimeout=200ms", "-master.heartbeatInterval=50ms", "-s3", "-s3.config=s3.json",
            "-s3.port.iceberg=0", "-s3.port.lance=0", "-s3.localSocket=s3.sock", "-filer.localSocket=filer.sock",
            *(f"-{name}={port}" for name, port in self._ports.items()),
        ]  # fmt: skip


class Moto(_S3):
    def command(self):
        script = (  # as it comes, it skips the state in which a restore is under way
            "import moto.server; from moto.s3.models import FakeKey as K; ask = K.restore;"
            "K.restore = lambda key, days: (ask(key, days), setattr(key, 'status', 'IN_PROGRESS')); moto.server.main()"
        )
        return [sys.executable, "-c", script, "-H", "127.0.0.1", "-p", self.port]


class _OnDisk(Server):
    def directory(self, location):
        return self.data / location.rpartition("/")[2]

    def held(self, location):
        root = self.directory(location)
        return {str(path.relative_to(root)): path.read_bytes() for path in root.rglob("*") if path.is_file()}


class Sshd(_OnDisk):
    subsystem = "internal-sftp"

    def prepare(self):
        if not os.path.exists(SSHD):
            (pytest.fail if os.environ.get("ALL_SERVERS") else pytest.skip)(
                "needs the package openssh-server"
            )
        if os.getuid() == 0:
            os.makedirs("/run/sshd", exist_ok=True)
        self.identity, self.known_hosts = self.new_key("user"), self.home / "known_hosts"
        host = self.new_key("host").with_suffix(".pub").read_text()
        self.known_hosts.write_text(f"[127.0.0.1]:{self.port} {host}")

    def new_key(self, name, passphrase=""):
        for old in self.home.glob(f"{name}*"):
            old.unlink()
        subprocess.run(
            ["ssh-keygen", "-q", "-t", "ed25519", "-N", passphrase, "-f", self.home / name], check=True
        )
        return self.home / name

    def command(self):
        options = (
            f"ListenAddress=127.0.0.1:{self.port}", f"AuthorizedKeysFile={self.identity}.pub", "StrictModes=no",
            "UsePAM=no", "PidFile=none", "PasswordAuthentication=no", f"Subsystem=sftp {self.subsystem}",
        )  # fmt: skip
        words = [word for option in options for word in ("-o", option)]
        return [SSHD, "-D", "-e", "-f", os.devnull, "-h", self.home / "host", *words]

    def place(self):
        location = f"sftp://{getpass.getuser()}@127.0.0.1:{self.port}{self.data}/{next(self._names)}"
        files = {"identity_file": self.identity, "known_hosts": self.known_hosts, "ssh_config": os.devnull}
        return location, {name: str(path) for name, path in files.items()}


class Dav(_OnDisk):
    scheme = "http"

    def settings(self):
        return {
            "host": "127.0.0.1", "port": self.port, "provider_mapping": {"/": str(self.data)}, "verbose": 1,
            "http_authenticator": {"accept_basic": True, "accept_digest": False, "default_to_digest": False},
            "simple_dc": {"user_mapping": {"*": {"keeper": {"password": SECRET}}}},
        }  # fmt: skip

    def command(self):
        (self.home / "dav.json").write_text(json.dumps(self.settings()))
        return [BIN / "wsgidav", "--config", self.home / "dav.json"]

    def place(self):
        location = f"webdav+{self.scheme}://127.0.0.1:{self.port}/{next(self._names)}"
        return location, {"username": "keeper", "password_env": "DAV_PASSWORD"}


class SecureDav(Dav):
    scheme = "https"

    def settings(self):
        import trustme

        self.ca, pem = self.home / "ca.pem", str(self.home / "server.pem")
        (authority := trustme.CA()).cert_pem.write_to_path(self.ca)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        return super().settings() | {"ssl_certificate": pem, "ssl_private_key": pem}


def _shared(kind):
    @pytest.fixture(scope="session")
    def server(tmp_path_factory):
        with pytest.MonkeyPatch.context() as patch:
            for name, value in ENVIRONMENT.items():
                patch.setenv(name, value)
            started = kind(tmp_path_factory.mktemp(kind.__name__)).start()
        yield started
        started.kill()

    return server


seaweed, moto, sshd, dav = map(_shared, (Seaweed, Moto, Sshd, Dav))
