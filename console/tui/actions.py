"""The one table of actions. It feeds the keys, the footer, the palette, the help and docs/keys.md."""

from typing import NamedTuple

PAGES = ("overview", "stores", "files", "queues", "campaigns", "events", "forecast")
DRILL = "drill"
"""The eighth page, which only a drill has."""
_JOBS = ("queues", "campaigns")
_LISTS = PAGES[1:6]


class Action(NamedTuple):
    """A page's method `do_NAME` carries it out, and its `why_not` may disable it."""

    name: str
    key: str
    label: str
    help: str
    command: str = ""
    """What does the same on the command line."""
    pages: tuple[str, ...] = PAGES
    footer: tuple[str, ...] | None = None
    """The pages whose footer shows it; by default, all that have it."""
    changes: bool = True
    deletes: bool = False
    drill: bool = False
    """Whether only a drill has it."""


def _look(
    name: str,
    key: str,
    label: str,
    help: str,
    command: str = "",
    pages: tuple[str, ...] = PAGES,
    shown: bool = True,
) -> Action:
    return Action(name, key, label, help, command, pages, None if shown else (), changes=False)


def _drill(
    name: str, key: str, label: str, help: str, order: str = "", pages: tuple[str, ...] = PAGES
) -> Action:
    return Action(
        name, key, label, help, order, pages, () if pages == PAGES else None, bool(order), drill=True
    )


_D = (DRILL,)
_S, _F, _O, _OC = ("stores",), ("files",), ("overview",), ("overview", "campaigns")
_W = ("forecast",)
ACTIONS = (
    Action("add_store", "n", "new store", "Add a store", "store add NAME LOCATION", (*_O, *_S), _S),
    _look("test_store", "t", "test", "Run the contract's checks on the store", "store test NAME", _S),
    _look("what_if", "w", "what if lost", "What if this store, or its site, were lost now?", "store what-if NAME", _S),
    Action("edit_store", "e", "edit", "Change the store's site, limits and windows", "store set NAME KEY=VALUE", _S),
    Action("offline", "o", "offline", "Take the store offline, or bring it back", "store offline|online NAME", _S),
    Action("clear", "x", "clear suspect", "Trust a suspect store again", "store clear NAME", _S),
    Action("drain", "d", "drain", "Move its copies wherever their levels allow", "store drain NAME", _S, deletes=True),
    Action("retire", "X", "retire", "Take an emptied store out of use, for good", "store retire NAME", _S),
    Action("lose", "L", "lost", "Declare the store lost", "store lost NAME", _S),
    _look("mark", "space", "mark", "Mark the row, or unmark it", pages=_F),
    Action("audit", "a", "audit", "Audit copies: on Files, the marked ones", "audit", footer=(*_O, *_F)),
    Action("repair", "r", "repair", "Repair damaged copies: on Files, the marked ones", "repair", footer=(*_O, *_F)),
    Action("migrate", "m", "migrate", "Start a guided migration", "migrate SRC DST", footer=_OC, deletes=True),
    Action("ingest", "i", "ingest", "Copy a directory into a collection", "ingest DIR --collection C", footer=_O),
    Action("replicate", "c", "replicate", "Make the copies that levels ask for", "replicate", footer=_O),
    Action("restore", "R", "restore", "Restore a collection: on Files, the marked ones", "restore C DEST", footer=_F),
    Action("adopt", "A", "adopt", "Catalogue a folder that is in a store already", "adopt C --store S", footer=_O),
    Action("trim", "T", "trim", "Delete the copies that levels do not ask for", "trim", footer=(), deletes=True),
    _look("browse", "b", "browse", "Switch between worst first and by directory", "files", _F),
    _look("history", "h", "history", "List and compare the collection's snapshots", "history list C", _F),
    Action("undelete", "u", "undelete", "Bring back deleted files, or an earlier version", "undelete C PATH", _F, ()),
    Action("level", "l", "level", "Change the collection's level", "collection set C --level L", _F),
    Action("pause", "p", "pause/resume", "Pause the job, or resume it", "jobs pause|resume ID", _JOBS),
    Action("tune", "e", "limits", "Change its priority, bandwidth and concurrency", "jobs set ID", _JOBS),
    Action("sooner", "+", "sooner", "Raise its priority", "jobs set ID --priority N", _JOBS, ("queues",)),
    Action("later", "-", "later", "Lower its priority", "jobs set ID --priority N", _JOBS, ()),
    Action("retry", "t", "retry", "Run again what it left undone", "jobs retry ID", _JOBS),
    Action("cancel", "x", "cancel", "End it; what it has done stays done", "jobs cancel ID", _JOBS),
    Action("release", "l", "release", "End its holding period", "jobs release ID", ("campaigns",), deletes=True),
    _look("verbose", "v", "all/notable", "Show every event, or only the notable", "log", ("events",)),
    _look("more", "+", "more", "Try one more copy", "forecast loss --set copies=N", _W),
    _look("fewer", "-", "fewer", "Try one copy fewer", "forecast loss --set copies=N", _W),
    _look("oftener", "[", "oftener", "Try a shorter audit interval", "forecast loss --set audit.every=D", _W),
    _look("rarer", "]", "rarer", "Try a longer audit interval", "forecast loss --set audit.every=D", _W, False),
    _look("use", "space", "store", "Try with the store, or without it", pages=_W, shown=False),
    _look("advise", "b", "best", "Try the cheapest policy that meets a target", "forecast advise", _W),
    Action("keep", "l", "adopt", "Adopt the policy as a new level", "forecast adopt NAME", _W),
    _look("sources", "s", "sources", "Show every input with its source, and all warnings", "forecast loss", _W),
    _look("next_level", "n", "next level", "Start again, from the next level", "forecast loss --level L", _W),
    Action("worker", "W", "start worker", "Start a worker for the jobs that wait", "jobs resume", footer=()),
    _look("alerts", "enter", "alerts", "Show all alerts, each with its next step", "status", _O, shown=False),
    _look("open", "enter", "open", "Go deeper: details, or a job's report", "show C PATH, jobs show ID", _LISTS),
    _drill("buy", "n", "buy", "Buy a store", "buy NAME PROFILE", _D),
    _drill("service", "s", "technician", "Send a technician to the store", "service STORE", _D),
    _drill("resources", "e", "resources", "Change its drives, staff or channels", "resources STORE N", _D),
    _drill("policy", "l", "level", "Change a level's copies, sites and audits", "level NAME", _D),
    _drill("route", "o", "route", "Choose the store for depositors and readers", "route QUEUE STORE", _D),
    _drill("run", "P", "run", "Run the clock, or pause it; also Space, where that is free"),
    _drill("next", "N", "next", "Run to the next event"),
    _drill("step", "S", "step", "Step by as much as one second's run"),
    _drill("faster", ">", "speed up", "Run faster, up to 10 days a second"),
    _drill("slower", "<", "slow down", "Run slower, down to real time"),
    _drill("hint", "H", "hint", "Show a hint"),
    _drill("briefing", "B", "briefing", "Show the briefing, the objectives and the news"),
    _drill("end", "E", "end", "Run to the end unattended, and show the debrief"),
    _drill("fault", "F", "fault", "In the sandbox: strike with a fault", "fault KIND --store S"),
    _drill("demand", "D", "demand", "In the sandbox: send depositors or readers", "deposit|request N"),
    _drill("rewind", "left", "seek back", "In a replay: go back by a twentieth"),
    _drill("skip", "right", "seek on", "In a replay: go on by a twentieth"),
    _look("filter", "/", "filter", "Filter the list; on Overview, find files"),
    _look("back", "escape", "back", "Drop the marks or the filter, or go back", shown=False),
    _look("copy", "y", "copy", "Copy the row to the clipboard (OSC 52)", pages=_LISTS, shown=False),
    _look("theme", "ctrl+t", "theme", "Switch between the dark and the light theme", shown=False),
    _look("commands", ":", "commands", "Search all commands; also Ctrl+P"),
    _look("help", "?", "help", "Show the keys"),
    _look("quit", "q", "quit", "Quit; also Ctrl+C. Running jobs go on"),
)  # fmt: skip

MOVES = (
    ("1 to 7", "Overview, Stores, Files, Queues, Campaigns, Events, Forecast"),
    ("j k, arrows", "Move; also PgUp, PgDn, and g or G for the first or last row"),
)


def on(page: str, drill: bool = False) -> list[Action]:
    return [a for a in ACTIONS if (page in a.pages or a.pages == PAGES) and (drill or not a.drill)]


def key_name(action: Action) -> str:
    return {"escape": "Esc", "ctrl+t": "Ctrl+T"}.get(
        action.key, action.key.capitalize() if len(action.key) > 1 else action.key
    )


def reference() -> str:
    """The text of docs/keys.md."""

    def row(a: Action) -> str:
        where = {PAGES: "all", _LISTS: "lists"}.get(a.pages) or ", ".join(map(str.capitalize, a.pages))
        command = f"`{'archops ' * (not a.drill)}{a.command}`".replace("|", "\\|") if a.command else ""
        return f"| `{key_name(a)}` | {where} | {a.help}{' (deletes; asks first)' * a.deletes} | {command} |"

    lines = [
        "# Keys\n\n`make snapshots` writes this page from the console's table of actions.\n",
        "| key | screen | does | command |\n| --- | --- | --- | --- |",
        *(f"| {keys} | all | {what} | |" for keys, what in MOVES),
        *(row(action) for action in ACTIONS if not action.drill),
        "\n## In a drill\n\n`8` opens the Drill screen.\n",
        "| key | screen | does | [order](scenarios.md#orders) |\n| --- | --- | --- | --- |",
        *(row(action) for action in ACTIONS if action.drill),
    ]
    return "\n".join(lines) + "\n"
