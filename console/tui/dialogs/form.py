"""A form that explains a wrong value in place, and shows the command that does the same."""

import shlex
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from textual import events
from textual.app import ComposeResult
from textual.binding import BindingType
from textual.containers import Horizontal
from textual.widgets import Input

from archops.console.tui.dialogs.base import Dialog, entry, keys
from archops.console.tui.feed import Feed
from archops.console.tui.text import Line, Span, dim, line, wrap
from archops.console.tui.widgets.lines import Lines

Values = Mapping[str, Any]
ANY = "(all)"
"""A choice that leaves its field empty."""


@dataclass(frozen=True)
class Field:
    """An empty field gives None. `flag` is how the command line says it; with none, it is an argument."""

    name: str
    label: str
    value: str = ""
    hint: str = ""
    flag: str | None = None
    required: bool = False
    parse: Callable[[str], Any] = str
    choices: Sequence[str] = ()

    def words(self, text: str) -> list[str]:
        if self.choices == YES_NO:
            return [self.flag or ""] * (text == "yes")
        if not text:
            return self.words(self.label.upper()) if self.required else []
        if self.flag and self.flag.endswith("="):
            return [*self.flag.split()[:-1], self.flag.split()[-1] + text]
        if self.flag == "--set":
            return [word for setting in text.split() for word in (self.flag, setting)]
        return [self.flag, text] if self.flag else [text]


YES_NO = ("no", "yes")


def switch(name: str, label: str, flag: str, on: bool = False, hint: str = "") -> Field:
    return Field(name, label, YES_NO[on], hint, flag, parse=lambda text: text == "yes", choices=YES_NO)


def settings(text: str) -> list[str]:
    if not all("=" in word for word in text.split()):
        raise ValueError("write each as KEY=VALUE, with spaces only between them")
    return text.split()


def whole_number(text: str) -> int:
    if not text.isdecimal() or len(text) > 9:
        raise ValueError(f"{text!r} is not a whole number")
    return int(text)


def command_line(*words: str) -> str:
    return shlex.join(["archops", *words])


class Choice(Lines, can_focus=True):
    def __init__(self, field: Field) -> None:
        super().__init__(self._show, id=field.name)
        self._field = field
        self._at = field.choices.index(field.value) if field.value in field.choices else 0

    @property
    def value(self) -> str:
        return "" if (chosen := self._field.choices[self._at]) == ANY else chosen

    def _show(self, cells: int, _: int) -> list[Line]:
        left, right = (
            Span(arrow, "key" if len(self._field.choices) > 1 else "track") for arrow in ("‹ ", " ›")
        )
        return [line(left, self._field.choices[self._at], right, dim(f"  {self._field.hint}"))]

    def on_key(self, event: events.Key) -> None:
        choices = self._field.choices
        order = [(self._at + n) % len(choices) for n in range(1, len(choices) + 1)]
        typed = [n for n in order if event.character and choices[n].startswith(event.character)]
        if event.key in ("right", "space", "left") or typed:
            self._at = (
                typed[0] if typed else order[0] if event.key != "left" else (self._at - 1) % len(choices)
            )
            event.stop()
            assert isinstance(self.screen, Form)
            self.screen.edited()


class Form(Dialog):
    """`submit` gets the parsed values. If it raises, the form stays open and says why."""

    BINDINGS: ClassVar[list[BindingType]] = [
        ("down", "app.focus_next"),
        ("up", "app.focus_previous"),
        ("enter", "submit"),
    ]

    def __init__(
        self, feed: Feed, title: str, command: Sequence[str], fields: Sequence[Field],
        submit: Callable[[Values], Awaitable[Callable[[], object] | None]], *, intro: str = "", verb: str = "start",
    ) -> None:  # fmt: skip
        """What `submit` returns is called once the form has closed."""
        super().__init__()
        self._feed, self._heading, self._command, self._fields = feed, title, command, fields
        self._submit, self._intro, self._verb = submit, intro, verb
        self._wrong: tuple[str | None, str] | None = None
        self._busy = False

    def compose(self) -> ComposeResult:
        with self.box(self._heading):
            if self._intro:
                yield Lines(lambda cells, _: [*wrap(self._intro, cells), []])
            for field in self._fields:
                with Horizontal(classes="field"):
                    yield Lines(partial(self._label, field)).add_class("label")
                    yield Choice(field) if field.choices else entry(field.value, field.hint, field.name)
                yield Lines(partial(self._complaint, field.name))
            yield Lines(self._foot)

    def _text(self, field: Field) -> str:
        found = self.query(f"#{field.name}")
        widget = found.first() if found else None
        return widget.value.strip() if isinstance(widget, Input | Choice) else field.value

    @property
    def command(self) -> str:
        """Empty for a form that has no command line."""
        words = [word for each in self._fields for word in each.words(self._text(each))]
        return command_line(*self._command, *words) if self._command else ""

    def _label(self, field: Field, cells: int, _: int) -> list[Line]:
        focused = self.focused is not None and self.focused.id == field.name
        return [line(Span("› " if focused else "  ", "key"), Span(field.label, "key" if focused else ""))]

    def _complaint(self, name: str | None, cells: int, _: int) -> list[Line]:
        wrong = self._wrong and self._wrong[0] == name
        return wrap(f"✗ {self._wrong[1]}", cells, "bad", "  ") if self._wrong and wrong else []

    def _foot(self, cells: int, _: int) -> list[Line]:
        command = wrap(f"$ {self.command}", cells, "dim", "  ") if self.command else []
        choose = [("←→", "choose")] * any(field.choices for field in self._fields)
        hints = keys(
            ("Enter", self._verb), *[("↑↓", "field")] * (len(self._fields) > 1), *choose, ("Esc", "cancel")
        )
        return [
            *self._complaint(None, cells, 0),
            [],
            *command,
            line(dim("working…")) if self._busy else hints,
        ]

    def edited(self) -> None:
        self._wrong = None
        self.redraw()

    def on_input_changed(self) -> None:
        self.edited()

    def on_descendant_focus(self) -> None:
        self.redraw()

    def on_input_submitted(self) -> None:
        self.action_submit()

    def action_submit(self) -> None:
        values: dict[str, Any] = {}
        for field in self._fields:
            try:
                if not (text := self._text(field)) and field.required:
                    visited = self.focused is not None and self.focused.id == field.name
                    return self._point_at(
                        field.name, f"{field.label} is needed: {field.hint}." if visited else ""
                    )
                values[field.name] = field.parse(text) if text else None
            except ValueError as error:
                return self._point_at(field.name, f"{error}.")
        if not self._busy:
            self._busy, self._wrong = True, None
            self.redraw()
            self._feed.call(partial(self._send, values), partial(self._point_at, None))
        return None

    def _point_at(self, name: str | None, complaint: str) -> None:
        self._busy, self._wrong = False, (name, complaint) if complaint else None
        if name:
            self.query_one(f"#{name}").focus()
        self.redraw()

    async def _send(self, values: Values) -> None:
        then = await self._submit(values)
        self._feed.hurry()
        if self.is_active:
            self.dismiss()
            if then:
                then()
