"""Shell completion. It reads names straight from the archive's files, since the engine takes too long to load."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import click
from click.shell_completion import CompletionItem, get_completion_class, shell_complete

from archops.console.cli.invocation import Invocation, plainly

VARIABLE = "_ARCHOPS_COMPLETE"
_PATHS = {"DIR": "dir", "LOCATION...": "dir", "DEST": "file", "FILE": "file", "[FILE]": "file"}


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@plainly
def completion(call: Invocation, shell: str) -> int:
    """Print the script that completes commands and names in a shell.

    \b
    bash: eval "$(archops completion bash)"     in ~/.bashrc
    zsh:  eval "$(archops completion zsh)"      in ~/.zshrc
    fish: archops completion fish | source      in ~/.config/fish/config.fish
    """
    kind = get_completion_class(shell)
    assert kind
    script = kind(click.get_current_context().find_root().command, {}, "archops", VARIABLE).source()
    return call.answer({"shell": shell, "script": script}, [script])


def _stores(directory: Path) -> list[str]:
    return [path.stem for path in directory.glob("stores/*.yaml")]


def _from_settings(directory: Path, what: str) -> list[str]:
    from archops.config import document
    from archops.config.schema import ArchiveSettings, on_a_server

    with suppress(document.ConfigError):
        settings = document.load(directory / "archive.yaml", ArchiveSettings)
        if what != "collection":
            return list(settings.levels if what == "level" else settings.alerts.contacts)
        if on_a_server(settings.catalogue):
            return []
        path = directory / (settings.catalogue or "catalogue.db").removeprefix("sqlite:///")
        from archops.core.catalogue import sqlite

        return sqlite.ask(path, "SELECT name FROM collection") or []
    return []


def _completer(what: str) -> Callable[[click.Context, click.Parameter, str], list[CompletionItem]]:
    def complete(context: click.Context, _: click.Parameter, typed: str) -> list[CompletionItem]:
        if what in _PATHS.values():
            return [CompletionItem(typed, type=what)]
        call = context.find_object(Invocation) or Invocation()
        directory = Invocation(call.archive and os.path.expanduser(call.archive)).directory
        names = _stores(directory) if what == "store" else _from_settings(directory, what)
        return [
            CompletionItem(name) for name in sorted(names) if name.startswith(typed) and name.isprintable()
        ]

    return complete


def _teach(command: click.Command, group: str = "") -> None:
    """Tell every parameter below a command what it takes, by its name or its placeholder."""
    for parameter in command.params:
        name = parameter.name or ""
        what = "store" if name in ("stores", "source", "target", "to", "prefer") else name
        what = group if name == "name" and command.name != "add" else "dir" if name == "location" else what
        what = _PATHS.get(parameter.metavar or "", what)
        if what in ("store", "collection", "level", "contact", *_PATHS.values()):
            parameter._custom_shell_complete = _completer(what)  # what `shell_complete=` would have set
    for inner in getattr(command, "commands", {}).values():
        _teach(inner, command.name or "")


def answer(root: click.Command) -> int:
    """Print what the shell asked for through `VARIABLE`."""
    _teach(root)
    return shell_complete(root, {}, "archops", VARIABLE, os.environ[VARIABLE])
