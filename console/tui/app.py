"""The console. It reads the catalogue and files requests; it never does the work itself."""

import asyncio
import os
import signal
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from textual.app import App, SystemCommand
from textual.binding import Binding, BindingType
from textual.filter import LineFilter
from textual.screen import Screen

from archops.console.tui import actions, look
from archops.console.tui.dialogs.base import Dialog
from archops.console.tui.dialogs.welcome import Welcome
from archops.console.tui.feed import Feed
from archops.console.tui.frame import Frame
from archops.core.errors import ArchopsError
from archops.core.surroundings import Surroundings


class Themed(App[str]):
    TITLE = "archops"
    CSS_PATH = Path(__file__).with_name("console.tcss")
    BINDINGS: ClassVar[list[BindingType]] = [Binding("ctrl+c", "quit", priority=True)]
    HORIZONTAL_BREAKPOINTS = [(0, "-narrow"), (120, "-wide")]  # noqa: RUF012
    VERTICAL_BREAKPOINTS = [(0, "-short"), (32, "-tall")]  # noqa: RUF012
    ALLOW_SELECT = False

    def __init__(self, ascii_only: bool) -> None:
        super().__init__()
        self._ascii = [look.AsciiFilter()] * ascii_only
        self._in_terminal = False
        self.animation_level = "none"
        self.register_theme(look.DARK)
        self.register_theme(look.LIGHT)
        self.theme = look.LIGHT.name if look.terminal_is_light() else look.DARK.name

    def get_line_filters(self) -> Sequence[LineFilter]:
        return [*super().get_line_filters(), *self._ascii]

    def get_theme_variable_defaults(self) -> dict[str, str]:
        return look.DARK.variables

    def on_load(self) -> None:
        look.ASCII_ONLY.set(bool(self._ascii))
        loop = asyncio.get_running_loop()

        def leave() -> None:
            self.exit()
            loop.call_later(5, os._exit, 0)  # writes to a terminal that is gone may never return

        for number in (signal.SIGHUP, signal.SIGTERM) * self._in_terminal:
            loop.add_signal_handler(number, leave)

    def run_in_terminal(self) -> str | None:
        self._in_terminal = True
        result = self.run()
        if self.return_code:
            raise ArchopsError(
                "the console broke down. Jobs go on, and no stored file was harmed. Please report it."
            )
        return result


class ConsoleApp(Themed):
    """Its result is "demo" or "drill" if the user asked for that."""

    def __init__(
        self, directory: Path, around: Surroundings | None = None, *,
        read_only: bool = False, ascii_only: bool = False, hint: str = "",
    ) -> None:  # fmt: skip
        super().__init__(ascii_only)
        self._where, self._hint = (directory, around or Surroundings(), read_only), hint

    def _make_frame(self) -> Frame:
        return Frame(Feed(*self._where, self._changed), self._hint)

    async def on_mount(self) -> None:
        self.frame = self._make_frame()
        self.feed = self.frame.feed
        await self.push_screen(self.frame)
        self.feed.start()

    async def on_unmount(self) -> None:
        await self.feed.stop()

    def _changed(self) -> None:
        if self._exit or not self.frame.is_attached:
            return
        welcoming = any(isinstance(screen, Welcome) for screen in self.screen_stack)
        if self.feed.absent and not welcoming:
            self.push_screen(Welcome(self.feed))
        elif welcoming and not self.feed.absent:
            while self.screen is not self.frame:
                self.pop_screen()
        self.frame.update()
        if isinstance(self.screen, Dialog):
            self.screen.redraw()

    def get_system_commands(self, screen: Screen[Any]) -> Iterable[SystemCommand]:
        if screen is not self.frame:
            return
        page = self.frame.page
        for n, name in enumerate(self.frame.pages, 1):
            yield SystemCommand(f"Go to {name.capitalize()}", f"key {n}", partial(self.frame.turn_to, name))
        for action in self.frame.actions():
            why = page.hindrance(action)
            how = (
                f"not now: {why}"
                if why
                else action.command and "archops " * (not action.drill) + action.command
            )
            yield SystemCommand(
                action.help, f"key {actions.key_name(action)}   {how}", partial(page.perform, action)
            )


def run_console(directory: Path, *, read_only: bool, ascii_only: bool, hint: str = "") -> str | None:
    ascii_only = ascii_only or look.terminal_is_ascii()
    return ConsoleApp(directory, read_only=read_only, ascii_only=ascii_only, hint=hint).run_in_terminal()
