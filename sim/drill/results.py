"""A trainee's saved results, one JSON line each, beside the recording of each drill."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from platformdirs import user_state_path
from pydantic import TypeAdapter, ValidationError

from archops.config.schema import FORMAT


@dataclass(frozen=True)
class Result:
    at: float
    name: str
    seed: int
    passed: bool
    score: int
    files_lost: int
    hints: int
    recording: str


def directory() -> Path:
    return user_state_path("archops") / "drills"


def save(result: Result) -> None:
    """Each line begins on a line of its own, even after one that was cut off."""
    directory().mkdir(parents=True, exist_ok=True)
    with (directory() / "results.jsonl").open("a+b") as file:
        file.seek(max(file.tell() - 1, 0))
        lead = b"" if file.read(1) in (b"", b"\n") else b"\n"
        file.write(lead + json.dumps({"format": FORMAT, **asdict(result)}).encode() + b"\n")


def load() -> tuple[list[Result], list[int]]:
    """The results, oldest first, and the numbers of the lines that could not be read."""
    found, garbled, shape = [], [], TypeAdapter(Result)
    path = directory() / "results.jsonl"
    for number, line in enumerate(path.read_bytes().splitlines() if path.exists() else (), 1):
        try:
            found += [shape.validate_json(line.removeprefix(b"\xef\xbb\xbf"))] if line.strip() else []
        except ValidationError:
            garbled.append(number)
    return found, garbled
