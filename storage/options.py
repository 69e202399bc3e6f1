"""A back end's own settings, and the secrets that they name."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import SplitResult, urlsplit

from archops.storage.contract import Spec
from archops.storage.errors import StoreError, Unreachable
from archops.storage.names import printable

_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base ** (power + 1)
    for power, prefix in enumerate("kmgtp")
    for suffix, base in (("b", 1000), ("ib", 1024))
}
_SECONDS = {"": 1, "s": 1, "min": 60, "h": 3600, "d": 86400}
_SECRET_NAME = re.compile("SECRET|PASS|TOKEN|KEY|CREDENTIAL", re.IGNORECASE)
_SECRET_TEXT = re.compile(
    r"(?<=://)[^/\s:@]*:[^/\s]*(?=@)|\b(?:bearer|authorization: *basic) [\w.~+/=-]{8,}"
    r"|\b\w*(?:secret|pass|token|signature|authz|access_key)\w*=[^\s&,;]+",
    re.IGNORECASE,
)
_NO_SECRETS = "must not hold a password or token: configuration only names the variable or file that has it"


def scrubbed(text: str, secrets: Sequence[str] = ()) -> str:
    """Another program's words, cut short, and without anything that is or looks like a secret."""
    known = [*secrets, *(v for name, v in os.environ.items() if _SECRET_NAME.search(name) and len(v) >= 6)]
    for secret in sorted(filter(None, known), key=len, reverse=True):
        text = text.replace(secret, "***")
    return printable(" ".join(_SECRET_TEXT.sub("***", text).split()))[:300]


def without_secrets(what: str, text: str) -> str:
    """Raise, without repeating it, if `text` carries a password or token."""
    if _SECRET_TEXT.search(text):
        raise StoreError(f"{what} {_NO_SECRETS}")
    return text


def url(what: str, text: str, example: str) -> SplitResult:
    """A URL with a host, and with neither a secret, a query nor `..`."""
    try:
        parts = urlsplit(without_secrets(what, text))
        fine = parts.hostname and parts.port != 0 and not {"?", "#"} & set(text)
    except ValueError:
        fine = False
    if not fine or {".", ".."} & set(parts.path.split("/")):
        raise StoreError(f"{what} must look like {example}")
    return parts


class Options:
    """Raises `StoreError` for an option that is unknown or wrong. Only a name is ever repeated."""

    def __init__(self, spec: Spec, kind: str, known: Sequence[str]) -> None:
        self._given = spec.options
        for name in self._given:
            if name not in known:
                raise StoreError(f'{kind} has no option "{printable(name)}". It has: {", ".join(known)}')
            if name.endswith("_env") and not re.fullmatch(r"[A-Za-z_]\w*", self._given[name], re.ASCII):
                raise StoreError(f"{name} must be the name of an environment variable, not its value")

    def text(self, name: str) -> str | None:
        return self._given.get(name)

    def choice(self, name: str, choices: Sequence[str]) -> str | None:
        if (given := self.text(name)) is None:
            return None
        if found := [choice for choice in choices if choice.lower() == given.strip().lower()]:
            return found[0]
        raise StoreError(f"{name} must be one of {', '.join(choices)}")

    def flag(self, name: str) -> bool:
        return self.choice(name, ("true", "false", "yes", "no")) in ("true", "yes")

    def _quantity(self, name: str, units: Mapping[str, int], example: str) -> float | None:
        if (given := self.text(name)) is None:
            return None
        found = re.fullmatch(r"(\d{1,18}(?:\.\d+)?) ?([a-z/]*)", given.strip().lower(), re.ASCII)
        if not found or found[2] not in units or (value := float(found[1]) * units[found[2]]) < 1:
            raise StoreError(f"{name} must be 1 or more, like {example}")
        return value

    def whole(self, name: str, default: int) -> int:
        if (value := self._quantity(name, {"": 1}, str(default)) or default) % 1:
            raise StoreError(f"{name} must be a whole number")
        return int(value)

    def size(self, name: str) -> int | None:
        return int(self._quantity(name, _BYTES, "500GB") or 0) or None

    def rate(self, name: str) -> float | None:
        return self._quantity(name, {f"{unit}/s": factor for unit, factor in _BYTES.items()}, "100MB/s")

    def seconds(self, name: str, default: float) -> float:
        return self._quantity(name, _SECONDS, "90min or 12h") or default

    def path(self, name: str) -> str | None:
        """A file, which a worker must find from any directory."""
        if (given := self.text(name)) is None:
            return None
        if not os.path.isabs(path := os.path.expanduser(given)):
            raise StoreError(f"{name} must be an absolute path")
        return path

    def command(self, name: str) -> list[str] | None:
        """Words as a shell would split them. No shell runs them."""
        if (given := self.text(name)) is None:
            return None
        try:
            program, *arguments = shlex.split(without_secrets(name, given))
        except ValueError:
            raise StoreError(f"{name} must be a command, with its quotes closed") from None
        if "/" in (program := os.path.expanduser(program)) and not os.path.isabs(program):
            raise StoreError(f"{name} must name its program by an absolute path, or one that is on PATH")
        return [program, *arguments]

    def names_secret(self, name: str) -> bool:
        if self.text(f"{name}_env") and self.path(f"{name}_file"):
            raise StoreError(f"give {name}_env or {name}_file, not both")
        return bool(self.text(f"{name}_env") or self.path(f"{name}_file"))

    def secret(self, name: str) -> str | None:
        """What NAME_env or NAME_file holds now. Raise `Unreachable` if that is nothing."""
        if variable := self.text(f"{name}_env"):
            value, where = os.environ.get(variable, ""), f"the variable that {name}_env names"
        elif file := self.path(f"{name}_file"):
            where = f"the file that {name}_file names"
            try:
                with Path(file).open("rb") as opened:
                    data = opened.read(1 << 16)
                value = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
            except (OSError, UnicodeError) as error:
                cause = getattr(error, "strerror", "it is not UTF-8 or UTF-16")
                raise Unreachable(f"{where} cannot be read: {cause}") from None
        else:
            return None
        lines = [line for line in value.splitlines() if line.strip()]
        if len(lines) != 1 or not lines[0].isprintable():
            raise Unreachable(f"{where} must hold the {name}, as one line")
        return lines[0]
