"""What can go wrong in a drill, and to which stores."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from archops.config import document
from archops.config.forecast import Number
from archops.config.schema import Duration, Name, Section


class Kind(NamedTuple):
    means: str
    takes: tuple[str, ...]


KINDS = {
    "rot": Kind("copies are damaged, silently", ("share", "count", "over")),
    "glitch": Kind("copies rot `factor` times as fast", ("factor", "lasts")),
    "bad-batch": Kind("some cartridges or disks become unreadable, copy by copy", ("share", "count", "over")),
    "loss": Kind("copies vanish; with `lasts`, they come back", ("share", "count", "lasts")),
    "unmount": Kind("all copies seem gone, while the store's marker still shows", ("lasts",)),
    "ransomware": Kind("copies are encrypted one after another", ("over",)),
    "bad-writes": Kind("the store garbles what it is given", ("share", "lasts")),
    "outage": Kind("the store does not answer", ("lasts",)),
    "death": Kind("the store dies silently: it answers, but holds and takes nothing", ()),
    "destruction": Kind("the store and all in it are gone for good", ()),
    "breakdown": Kind("drives, staff or channels are out of service", ("count", "lasts")),
    "price": Kind("its prices are multiplied by `factor`", ("factor", "lasts")),
}
_AMOUNTS = ("share", "count", "factor", "lasts", "over")


def check_kind(word: str) -> str:
    if (kind := word.strip().lower().replace(" ", "-").replace("_", "-")) not in KINDS:
        raise ValueError(f"{word!r} is no fault; there are {', '.join(KINDS)}")
    return kind


Names = Annotated[
    tuple[Name, ...],
    BeforeValidator(lambda v: [p.strip() for p in v.split(",")] if isinstance(v, str) else v),
]


class Fault(Section):
    """It strikes the stores named, or those of a site or other domain; with `span`, so many of them at random."""

    fault: Annotated[str, AfterValidator(check_kind)] | None = None
    store: Names = ()
    site: Name | None = None
    domain: dict[Name, Name] = Field(default_factory=dict)
    span: int | None = Field(default=None, ge=1, le=32)
    share: Annotated[Number, Field(gt=0, le=1)] | None = None
    count: int | None = Field(default=None, ge=1, le=10**9)
    factor: Annotated[Number, Field(gt=0, le=10**6)] | None = None
    lasts: Duration | None = None
    over: Duration | None = None

    @model_validator(mode="after")
    def _fitting(self) -> Self:
        aimed = bool(self.store or self.site or self.domain or self.span)
        given = [name for name in _AMOUNTS if getattr(self, name) is not None]
        if self.fault is None:
            if aimed or given:
                raise ValueError("the key 'fault' is missing")
        elif not aimed:
            raise ValueError("say where it strikes, with store, site, domain or span")
        elif spare := [name for name in given if name not in KINDS[self.fault].takes]:
            takes = ", ".join(KINDS[self.fault].takes) or "nothing more"
            raise ValueError(f"{self.fault} takes no {spare[0]}; it takes {takes}")
        elif self.share and self.count:
            raise ValueError("give a share or a count, not both")
        return self

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            raise ValueError(document.explain(cls, error)[1]) from None
