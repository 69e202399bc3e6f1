"""What archive.yaml and stores/NAME.yaml may hold. docs/configuration.md explains each key."""

import re
import shlex
import unicodedata
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self
from urllib.parse import parse_qs, urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    model_validator,
)

from archops.config import units
from archops.config.windows import Window

FORMAT = 1
DEFAULT_LEVEL = "default"
COMMAND = "command"
"""The type of store whose location only its programs understand."""


def check_name(name: str) -> str:
    """A store's, site's or level's name: safe as a file name and on a command line."""
    name = unicodedata.normalize("NFC", name)  # two spellings of one site must not count as two
    if not re.fullmatch(r"\w[\w.-]{0,62}", name):
        raise ValueError(f"{name!r} is not a name; use up to 63 letters, digits, '.', '_' and '-'")
    return name


def _text(parse: Callable[[str], Any]) -> BeforeValidator:
    return BeforeValidator(lambda value: parse(value) if isinstance(value, str) else value)


def _within_a_day(seconds: float) -> float:
    if seconds > units.DAY:
        raise ValueError("a timeout is 24h at most")
    return seconds


def _known_format(number: int) -> int:
    if number > FORMAT:
        raise ValueError(f"format {number} was written by a newer archops; upgrade archops to read it")
    return number


Name = Annotated[str, AfterValidator(check_name)]
Duration = Annotated[float, _text(units.parse_duration), Field(gt=0)]
Patience = Annotated[float, _text(units.parse_duration), Field(gt=0), AfterValidator(_within_a_day)]
Size = Annotated[int, _text(units.parse_size)]
Rate = Annotated[int, _text(units.parse_rate)]
Format = Annotated[int, AfterValidator(_known_format)]
Commas = _text(lambda text: [part.strip() for part in text.split(",")])
Mode = Annotated[Literal["automatic", "manual"], _text(str.lower)]
Algorithm = Annotated[
    Literal["sha256", "sha512", "blake2b", "sha1", "md5"], _text(lambda text: text.lower().replace("-", ""))
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_means_default(cls, values: Any) -> Any:
        if isinstance(values, dict):
            return {k: v for k, v in values.items() if v is not None or k not in cls.model_fields}
        return {} if values is None else values


class Audit(Section):
    every: Duration = 90 * units.DAY
    segments: int = Field(default=12, ge=1, le=10_000)


class Cold(Section):
    store: Name
    after: Duration


class Level(Section):
    copies: int = Field(default=2, ge=1, le=32)
    distinct: dict[Name, Annotated[int, Field(ge=1)]] = {}
    stores: Annotated[tuple[Name, ...], Commas] = ()
    digest: Algorithm = "sha256"
    audit: Audit = Field(default_factory=Audit)
    repair: Mode = "automatic"
    trim: Mode = "automatic"
    cold: Cold | None = None

    @model_validator(mode="after")
    def _possible(self) -> Self:
        for domain, count in self.distinct.items():
            if count > self.copies:
                raise ValueError(f"distinct {domain} is {count}, more than copies ({self.copies})")
        if self.stores and len(set(self.stores)) < self.copies:
            raise ValueError(f"stores names fewer stores than copies ({self.copies})")
        return self

    def allows(self, store: str) -> bool:
        return not self.stores or store in self.stores


class Site(Section):
    description: str = ""
    domains: dict[Name, str] = {}


class Suspect(Section):
    copies: int = Field(default=100, ge=0)
    percent: float = Field(default=5, gt=0, le=100)
    all_of: int = Field(default=10, ge=1)


class WorkerSettings(Section):
    probe_every: Duration = 60
    retry_after: Duration = 60
    retry_at_most_every: Duration = 6 * units.HOUR
    jobs: int = Field(default=4, ge=1, le=64)
    lease: Annotated[Patience, Field(ge=3)] | None = None


Topic = Annotated[
    Literal["damage", "lost", "unreachable", "suspect", "overdue", "campaign"], _text(str.lower)
]


def _absolute(path: str) -> str:
    if not path.startswith("/"):
        raise ValueError(f"{path!r} must be an absolute path")
    return path


def _no_password(url: str) -> str:
    parts = urlsplit(url)
    if "://" not in url:
        raise ValueError("it must be an Apprise URL, like mailto://example.org?to=ops@example.org")
    if parts.password or {"pass", "password", "token"} & parse_qs(parts.query.lower()).keys():
        raise ValueError("it holds a secret; keep the URL elsewhere, and name that with url_env or url_file")
    return url


Absolute = Annotated[str, AfterValidator(_absolute)]


class Manifests(Section):
    check: bool = True
    check_every: Duration = 30 * units.DAY


class Backups(Section):
    enabled: bool = True
    every: Duration | None = None
    keep: int = Field(default=3, ge=1, le=1000)
    stores: Annotated[tuple[Name, ...], Commas] = ()


class Contact(Section):
    url: Annotated[str, AfterValidator(_no_password)] | None = None
    url_env: str | None = None
    url_file: Absolute | None = None
    command: Annotated[tuple[str, ...], _text(shlex.split)] = ()
    collections: Annotated[tuple[str, ...], Commas] = ()
    about: Annotated[tuple[Topic, ...], Commas] = ()

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(map(bool, (self.url, self.url_env, self.url_file, self.command))) != 1:
            raise ValueError("a contact needs exactly one of url, url_env, url_file and command")
        return self


class Alerts(Section):
    enabled: bool = True
    group_for: Duration = 300
    timeout: Patience = 30
    contacts: dict[Name, Contact] = {}

    @property
    def active(self) -> dict[str, Contact]:
        return self.contacts if self.enabled else {}


class Metrics(Section):
    enabled: bool = True
    file: Absolute | None = None
    every: Duration = 60


def _provider(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme != "https" and (parts.scheme, parts.hostname) not in _LOOPBACK:
        raise ValueError("it must be an https:// URL")
    return url


_LOOPBACK = [("http", host) for host in ("127.0.0.1", "::1", "localhost")]
Provider = Annotated[str, AfterValidator(_provider)]


class OpenID(Section):
    issuer: Provider
    audience: str = Field(min_length=1)
    keys: Provider | None = None
    claim: str = "sub"
    admins: Annotated[tuple[str, ...], Commas] = ()


class Server(Section):
    largest_upload: Size | None = None
    timeout: Patience = 120
    oidc: OpenID | None = None


def on_a_server(catalogue: str | None) -> bool:
    return (catalogue or "").startswith(("postgresql://", "postgres://", "postgresql+psycopg://"))


class ArchiveSettings(Section):
    format: Format = FORMAT
    id: Name
    name: str = "archive"
    catalogue: str | None = None
    lock_timeout: Patience = 15
    levels: dict[Name, Level]
    sites: dict[Name, Site] = {}
    suspect: Suspect = Field(default_factory=Suspect)
    worker: WorkerSettings = Field(default_factory=WorkerSettings)
    manifests: Manifests = Field(default_factory=Manifests)
    backups: Backups = Field(default_factory=Backups)
    alerts: Alerts = Field(default_factory=Alerts)
    metrics: Metrics = Field(default_factory=Metrics)
    server: Server = Field(default_factory=Server)


class StoreSettings(Section):
    format: Format = FORMAT
    id: Name
    location: str = Field(min_length=1)
    type: Name | None = None
    site: Name
    domains: dict[Name, str] = {}
    read_only: bool = False
    cold: bool = False
    folds_case: bool = False
    reserve: Size = 0
    bwlimit: Rate | None = None
    concurrency: int = Field(default=4, ge=1, le=16)
    windows: Annotated[
        tuple[Annotated[Window, PlainValidator(lambda w: Window.parse(str(w)))], ...], Commas
    ] = ()
    timeout: Patience = 300
    options: dict[str, str] = {}

    @model_validator(mode="after")
    def _absolute(self) -> Self:
        if re.search(r"://[^/]*:[^/]*@", self.location):
            raise ValueError("location must not hold a password; name the variable or file that has it")
        if "://" not in self.location and not self.location.startswith("/") and self.type != COMMAND:
            raise ValueError(f"location must be an absolute path or a URL, not {self.location!r}")
        return self

    @property
    def directory(self) -> str | None:
        """The location, if it is on this machine."""
        return self.location if self.location.startswith("/") and self.type != COMMAND else None

    @property
    def is_peer(self) -> bool:
        return self.location.startswith("archops+")

    def open_at(self, moment: float) -> bool:
        return not self.windows or any(window.holds(moment) for window in self.windows)
