"""What all pages share: the actions that work everywhere, and the way to file a request."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import ClassVar, Protocol

from textual.containers import Container
from textual.screen import Screen

from archops.config.schema import check_name
from archops.console.tui import actions
from archops.console.tui.actions import Action
from archops.console.tui.dialogs import migration, reports, requests
from archops.console.tui.dialogs.form import Field, Form, Values, settings
from archops.console.tui.dialogs.viewer import Viewer
from archops.console.tui.feed import Feed
from archops.console.tui.look import DARK, LIGHT
from archops.console.tui.widgets.lines import Lines
from archops.core.engine import Engine
from archops.core.errors import ArchopsError
from archops.core.jobs import dispatch
from archops.core.overview import Overview

_NEED_A_WORKER = ("queued", "interrupted", "waiting")


class Host(Protocol):
    """The screen around the pages. It may carry an action out in their stead, by a method of the same name."""

    feed: Feed

    def actions(self) -> list[Action]:
        """Those of the page in view."""

    def why_not(self, action: Action) -> str | None: ...

    def say(self, message: str, tone: str = "") -> None: ...

    def turn_to(self, page: str, filter: str | None = None) -> None: ...

    def follow(self, job_id: int) -> None:
        """Say how this job ends."""

    def ask_filter(self) -> None: ...

    def redraw_bars(self) -> None: ...


class Page(Container):
    NAME: ClassVar[str]
    FILTER_HINT: ClassVar[str] = "words"

    def __init__(self, host: Host) -> None:
        super().__init__(id=self.NAME)
        self.host, self.feed = host, host.feed
        self.filter = ""

    @property
    def engine(self) -> Engine:
        return self.feed.engine

    @property
    def overview(self) -> Overview:
        assert self.feed.overview
        return self.feed.overview

    @property
    def store_in_view(self) -> str | None:
        """The store that forms should start from."""
        return None

    def update(self) -> None:
        """Show the overview as it is now."""
        for lines in self.query(Lines):
            lines.redraw()

    def set_filter(self, text: str) -> None:
        self.filter = text
        self.update()

    def move(self, key: str) -> None:
        """Follow a key that moves the cursor."""

    def open(self, dialog: Screen[None]) -> None:
        self.app.push_screen(dialog)

    def call(self, work: Callable[[], Awaitable[object]], done: str = "") -> None:
        """Do something with the archive in the background, and say how it went."""

        async def whole() -> None:
            await work()
            self.feed.hurry()
            if done:
                self.host.say(done)

        self.feed.call(whole, partial(self.host.say, tone="bad"))

    async def file(self, verb: str, values: Values, *, show: str | None = None, command: str = "") -> None:
        """Give an order that files a job."""
        job = await dispatch.job(self.engine, await self.feed.order(verb, **values))
        self.host.follow(job.id)
        if show:
            self.host.turn_to(show)
        self.host.say(f"Job {job.id} is queued: {job.title}" + (command and f"\n$ {command}"))

    def hindrance(self, action: Action) -> str | None:
        return self.host.why_not(action) or (
            None if action.drill and action.pages != (self.NAME,) else self.why_not(action)
        )

    def perform(self, action: Action) -> None:
        if why := self.hindrance(action):
            self.host.say(f"Cannot {action.label}: {why}.", "warn")
            return
        try:
            (getattr(self.host, f"do_{action.name}", None) or getattr(self, f"do_{action.name}"))()
        except ArchopsError as error:
            self.host.say(str(error), "bad")

    def why_not(self, action: Action) -> str | None:
        if action.name in ("help", "quit", "theme", "commands"):
            return None
        if self.feed.overview is None:
            return "the archive is not open"
        if action.changes and self.feed.read_only:
            return "the console is read-only"
        estate = self.overview.estate
        if action.name in ("ingest", "adopt", "replicate") and not estate.present():
            return "there is no store yet; press n on Stores to add one"
        if action.name in ("audit", "repair", "replicate", "restore", "trim") and not estate.collections:
            return "there are no files yet; press i to ingest some"
        if action.name == "migrate" and len(estate.present()) < 2:
            return "it needs two stores; press n on Stores to add one"
        idle = all(job.state not in _NEED_A_WORKER for job in self.overview.jobs)
        if action.name == "worker" and (self.overview.worker or idle):
            return "a worker is alive" if self.overview.worker else "no job waits for one"
        return None

    def do_add_store(self) -> None:
        async def submit(v: Values) -> None:
            warnings = await self.feed.order("store add", **{k: v[k] for k in v if v[k] or k != "settings"})
            said = "".join(f" Warning: {warning}." for warning in warnings[:1])
            self.host.say(f'Added store "{v["name"]}".{said}', "warn" if warnings else "")

        fields = [
            Field("name", "Name", hint="like nas or annex", required=True, parse=check_name),
            Field(
                "location",
                "Location",
                hint="a directory, s3://…, sftp://… or webdav+https://…",
                required=True,
            ),
            Field("site", "Site", hint="where it stands; else its name", flag="--site"),
            Field("settings", "Settings", hint="like profile=archive", flag="--set", parse=settings),
        ]
        intro = "A store is one storage system. Files that are there already are left alone."
        self.open(Form(self.feed, "Add a store", ["store", "add"], fields, submit, intro=intro, verb="add"))

    def do_audit(self) -> None:
        requests.start_audit(self, self.store_in_view)

    def do_repair(self) -> None:
        requests.start_repair(self, self.store_in_view)

    def do_migrate(self) -> None:
        migration.choose(self, self.store_in_view)

    def do_ingest(self) -> None:
        requests.start_ingest(self)

    def do_adopt(self) -> None:
        requests.start_adopt(self, self.store_in_view)

    def do_replicate(self) -> None:
        requests.start_replicate(self)

    def do_restore(self) -> None:
        requests.start_restore(self, {})

    def do_trim(self) -> None:
        self.call(partial(requests.start_trim, self))

    def do_worker(self) -> None:
        async def resume() -> None:
            for job in self.overview.jobs:
                if job.state in _NEED_A_WORKER:
                    await self.feed.order("jobs resume", job=job.id)

        self.call(resume, "A worker is starting.\n$ archops jobs resume")

    def do_filter(self) -> None:
        self.host.ask_filter()

    def do_back(self) -> None:
        if self.filter:
            self.host.turn_to(self.NAME, "")
        else:
            self.host.turn_to(actions.PAGES[0])

    def do_theme(self) -> None:
        self.app.theme = LIGHT.name if self.app.theme == DARK.name else DARK.name

    def do_commands(self) -> None:
        self.app.action_command_palette()

    def do_help(self) -> None:
        self.open(
            Viewer(
                f"Keys on {self.NAME.capitalize()}",
                partial(reports.help, self.host.actions(), self.hindrance),
            )
        )

    def do_quit(self) -> None:
        self.app.exit()
