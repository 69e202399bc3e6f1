"""An operator's orders in a drill, written as the command lines that give them in a real archive."""

import difflib
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

from pydantic import PlainValidator

from archops.config import units
from archops.config.drill.equipment import MAX_RESOURCES, check_profile
from archops.config.drill.faults import Fault
from archops.config.forecast import parse_number
from archops.config.levels import exact_duration
from archops.config.schema import check_name

LEAST_BUSY = "least-busy"
_JOB_KINDS = ("audit", "ingest", "migrate", "repair", "replicate", "restore", "trim")


class Value(NamedTuple):
    read: Callable[[str], Any]
    write: Callable[[Any], str] = str
    many: bool = False
    lifts: bool = False
    """Whether None is a value, written `none`, which lifts a limit."""


def _whole(low: int, high: int) -> Value:
    def read(text: str) -> int:
        if not (text.isascii() and text.isdecimal() and len(text) < 10 and low <= int(text) <= high):
            raise ValueError(f"{text!r} is not a whole number from {low:,} to {high:,}")
        return int(text)

    return Value(read)


def _one_of(*words: str) -> Value:
    def read(text: str) -> str:
        if text not in words:
            raise ValueError(f"{text!r} is none of {', '.join(words)}")
        return text

    return Value(read)


def _or_none(kind: Value) -> Value:
    return Value(
        lambda text: None if text == "none" else kind.read(text),
        lambda value: "none" if value is None else kind.write(value),
        lifts=True,
    )


def _setting(text: str) -> str:
    if "=" not in text[1:]:
        raise ValueError(f"{text!r} is not of the form KEY=VALUE")
    return text


def _period(text: str) -> float:
    if not 1 <= (seconds := units.parse_duration(text)) <= 100 * units.YEAR:
        raise ValueError(f"{text!r} is not from 1s to 100y")
    return seconds


def _job(text: str) -> str:
    if text not in _JOB_KINDS and not (text.isascii() and text.isdecimal()):
        raise ValueError(f"{text!r} is neither a job's id nor one of {', '.join(_JOB_KINDS)}")
    return text


_SWITCH = Value(bool)
_TEXT, _NAME, _TEXTS = Value(str), Value(check_name), Value(str, many=True)
_PERIOD = Value(_period, exact_duration)
_RATE = Value(units.parse_rate, units.exact_rate)
_SIZE = Value(units.parse_rate, lambda size: units.exact_rate(size).removesuffix("/s"))
_COUNT = _whole(1, 10_000)
_JOB = {"bwlimit": _RATE}
_SCOPE = {"store": _NAME, "collection": _TEXT}
_STORE, _ID = {"STORE": _NAME}, {"JOB": Value(_job)}

VERBS: dict[str, dict[str, Value]] = {
    "audit": {**_SCOPE, "path": _TEXTS, "all": _SWITCH, "unknown": _SWITCH, "time_limit": _PERIOD, **_JOB},
    "repair": {**_SCOPE, "path": _TEXTS, **_JOB},
    "replicate": {"to": _NAME, "collection": _TEXT, **_JOB},
    "trim": {**_SCOPE, **_JOB},
    "migrate": {
        "SOURCE": _NAME, "TARGET": _NAME, "collection": _TEXT, "keep_source": _SWITCH, "sample": _COUNT,
        "hold": _PERIOD, **_JOB,
    },
    "restore": {"COLLECTION": _TEXT, "path": _TEXTS, **_JOB},
    **{f"store {verb}": _STORE for verb in ("offline", "online", "lost", "retire", "clear", "drain", "test")},
    "store set": {**_STORE, "SETTINGS": Value(_setting, many=True)},
    **{f"jobs {verb}": _ID for verb in ("pause", "resume", "retry", "cancel", "release")},
    "jobs set": {**_ID, "priority": _whole(0, 100), "concurrency": _or_none(_whole(1, 16)), "bwlimit": _or_none(_RATE)},
    "collection set": {
        "COLLECTION": _TEXT, "level": _NAME,
        "archivable": Value(lambda text: _one_of("yes", "no").read(text) == "yes", ("no", "yes").__getitem__),
    },
    "forecast adopt": {"NAME": _NAME, "copies": _whole(1, 32), "every": _PERIOD, "stores": _TEXT, "like": _NAME},
    "level": {
        "LEVEL": _NAME, "copies": _whole(1, 32), "sites": _whole(1, 32), "audit_every": _PERIOD,
        "segments": _whole(1, 100), "repair": _one_of("automatic", "manual"),
    },
    "buy": {"NAME": _NAME, "PROFILE": Value(check_profile), "site": _NAME, "capacity": _SIZE},
    "resources": {**_STORE, "COUNT": _whole(1, MAX_RESOURCES)},
    "service": _STORE,
    "route": {"QUEUE": _one_of("ingest", "access"), **_STORE},
    "deposit": {"FILES": _COUNT, "collection": _TEXT},
    "request": {"FILES": _COUNT, "collection": _TEXT},
    "fault": {
        "FAULT": _TEXT, "store": Value(check_name, many=True), "site": _NAME, "span": _whole(1, 32),
        "share": Value(parse_number, repr), "count": _COUNT, "factor": Value(parse_number, repr),
        "lasts": _PERIOD, "over": _PERIOD,
    },
}  # fmt: skip
"""Arguments are in capitals, and the rest are flags."""

INSTRUCTORS = ("fault", "deposit", "request")
"""The verbs that play the world instead of the operator."""


@dataclass(frozen=True)
class Order:
    verb: str
    values: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, verb: str, **values: Any) -> "Order":
        """Through its text, so that what is carried out is what a recording says. Raise `ValueError`."""
        if verb not in VERBS:
            raise ValueError(f"a drill has no {verb}")
        return cls.parse(str(cls(verb, values)))

    def __str__(self) -> str:
        flags, arguments = [], []
        for name, kind in VERBS[self.verb].items():
            value: Any = self.values.get(name.lower())
            flag = "--" + name.replace("_", "-")
            if kind is _SWITCH:
                flags += [flag] * bool(value)
            elif value is not None or (kind.lifts and name in self.values):
                texts = list(map(kind.write, value if kind.many else [value]))
                arguments += texts * name.isupper()
                flags += [word for text in texts for word in (flag, text)] * name.islower()
        if any(word.startswith("--") for word in arguments):
            return shlex.join([*self.verb.split(), *flags, "--", *arguments])
        return shlex.join([*self.verb.split(), *arguments, *flags])

    @classmethod
    def parse(cls, text: object) -> "Order":
        if not isinstance(text, str):
            raise ValueError("an order is one line of text, like: audit --all")
        words = shlex.split(text)
        words = words[words[:1] == ["archops"] :]
        verb = next((v for n in (2, 1) if (v := " ".join(words[:n])) in VERBS), None)
        if verb is None:
            near = difflib.get_close_matches(" ".join(words[:2]), VERBS, n=1, cutoff=0.4)
            raise ValueError(f"{text!r} is no order" + (f". Did you mean {near[0]!r}?" if near else ""))
        order = cls(verb, _values(verb, words[len(verb.split()) :]))
        if verb == "fault":
            Fault.of(order.values)
        return order


def _values(verb: str, words: list[str]) -> dict[str, Any]:
    grammar, values, flags_ended = VERBS[verb], dict[str, Any](), False
    arguments = [name for name in grammar if name.isupper()]
    while words:
        word = words.pop(0)
        if word == "--" and not flags_ended:
            flags_ended = True
            continue
        if word.startswith("--") and not flags_ended:
            flag, equals, text = word.partition("=")
            if (name := flag[2:].replace("-", "_")) not in grammar or name.isupper():
                known = ", ".join(f"--{n.replace('_', '-')}" for n in grammar if n.islower()) or "none"
                raise ValueError(f"{verb} has no flag {flag}; it has {known}")
            if grammar[name] is not _SWITCH and not equals and not words:
                raise ValueError(f"{flag} needs a value")
            word = text if equals else word if grammar[name] is _SWITCH else words.pop(0)
        elif arguments:
            name = arguments[0] if grammar[arguments[0]].many else arguments.pop(0)
        else:
            raise ValueError(f"{verb} takes no further argument, and got {word!r}")
        value, key = grammar[name].read(word), name.lower()
        values[key] = [*values.get(key, ()), value] if grammar[name].many else value
    if absent := [name for name in arguments if name.lower() not in values]:
        raise ValueError(f"{verb} needs {' '.join(absent)}")
    return values


Line = Annotated[Order, PlainValidator(Order.parse)]
