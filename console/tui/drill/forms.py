"""The dialogs for the orders that only a drill has."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from archops.config.drill import equipment
from archops.config.drill.equipment import Equipment
from archops.config.drill.faults import KINDS
from archops.config.drill.orders import LEAST_BUSY
from archops.config.forecast import parse_number
from archops.config.levels import exact_duration
from archops.config.schema import check_name
from archops.config.units import format_duration, format_rate, format_size, parse_duration, parse_size
from archops.console.tui.dialogs.confirm import Confirm
from archops.console.tui.dialogs.form import Field, Form, Values, whole_number
from archops.console.tui.dialogs.requests import collections, stores
from archops.console.tui.pages.page import Page
from archops.console.tui.text import wrap
from archops.sim.drill.desk import RESOURCE_TIME, SERVICE_PRICE, SERVICE_TIME
from archops.sim.drill.session import Plant


async def _give(page: Page, verb: str, **values: object) -> None:
    page.host.say(await page.feed.order(verb, **values))


def _ask(page: Page, title: str, verb: str, fields: Sequence[Field], intro: str, **fixed: object) -> None:
    page.open(
        Form(
            page.feed, title, (), fields, lambda v: _give(page, verb, **v, **fixed), intro=intro, verb="order"
        )
    )


def _offer(profile: str) -> str:
    e = Equipment.model_validate({"profile": profile})
    room = format_size(e.capacity) if e.capacity else "any size"
    return (
        f"{profile}: {room} for {e.purchase_price:,.0f}, in {format_duration(e.delivery)}; "
        f"{format_rate(e.bandwidth * e.resources)}; {e.storage_price:.2f} a GB-year"
    )


def buy(page: Page) -> None:
    fields = [
        Field("name", "Name", hint="like annex or sky", required=True, parse=check_name),
        Field("profile", "Profile", choices=list(equipment.profiles())),
        Field("site", "Site", hint="where it stands; else a new one", parse=check_name),
        Field("capacity", "Capacity", hint="as above; or like 80TB, priced in proportion", parse=parse_size),
    ]
    _ask(page, "Buy a store", "buy", fields, "\n".join(map(_offer, equipment.profiles())))


def service(page: Page, plant: Plant) -> None:
    plan = (
        f"A technician comes in {format_duration(SERVICE_TIME)}, for {SERVICE_PRICE:,}, looks at the machine and "
        "its room, and mends what can be mended. Checking the copies is your work."
    )
    go = partial(_give, page, "service", store=plant.name)
    page.open(Confirm(page.feed, f"Send a technician to {plant.name}", partial(wrap, plan), "", "", go))


def resources(page: Page, plant: Plant) -> None:
    e = plant.equipment
    intro = (
        f"Each {e.resource} moves {format_rate(e.bandwidth)} and costs {e.resource_price:,.0f} a year. "
        f"More take {format_duration(RESOURCE_TIME)} to come; fewer, no time."
    )
    count = Field(
        "count", f"{e.resource.capitalize()}s", str(plant.resources), "how many", None, True, whole_number
    )
    _ask(page, f"Resources of {plant.name}", "resources", [count], intro, store=plant.name)


def choose_level(page: Page) -> None:
    async def submit(values: Values) -> Callable[[], None]:
        return partial(_level, page, values["level"])

    if len(names := list(page.overview.estate.config.archive.levels)) == 1:
        _level(page, names[0])
    else:
        page.open(
            Form(
                page.feed,
                "Change a level",
                (),
                [Field("level", "Level", choices=names)],
                submit,
                verb="go on",
            )
        )


def _level(page: Page, name: str) -> None:
    level = page.overview.estate.config.archive.levels[name]
    fields = [
        Field("copies", "Copies", str(level.copies), parse=whole_number),
        Field("sites", "Distinct sites", str(level.distinct.get("site", 1)), parse=whole_number),
        Field(
            "audit_every", "Audit every", exact_duration(level.audit.every), "like 90d", parse=parse_duration
        ),
        Field("segments", "In segments", str(level.audit.segments), parse=whole_number),
        Field("repair", "Repair", level.repair, choices=("automatic", "manual")),
    ]
    intro = "In a real archive you would edit archive.yaml. The worker follows at once."
    _ask(page, f"Level {name}", "level", fields, intro, level=name)


def route(page: Page, routes: Mapping[str, str]) -> None:
    async def submit(values: Values) -> None:
        for queue, store in values.items():
            if store != routes[queue]:
                await _give(page, "route", queue=queue, store=store)

    labels, choices = {"access": "Readers", "ingest": "Depositors"}, [LEAST_BUSY, *stores(page)]
    fields = [Field(name, label, routes[name], choices=choices) for name, label in labels.items()]
    intro = (
        "Readers are served from this store where it has a sound copy. "
        "A deposit goes to it where the level leaves a choice."
    )
    page.open(Form(page.feed, "Route new requests", (), fields, submit, intro=intro, verb="order"))


def fault(page: Page) -> None:
    async def submit(values: Values) -> Callable[[], None]:
        return partial(_aim, page, values["fault"])

    intro = "\n".join(f"{name}: {kind.means.replace('`', '')}" for name, kind in KINDS.items())
    field = Field("fault", "Fault", choices=list(KINDS))
    page.open(Form(page.feed, "Strike, 1 of 2", (), [field], submit, intro=intro, verb="go on"))


_AMOUNTS = {
    "share": Field("share", "Share", hint="the usual; or like 10%", parse=parse_number),
    "count": Field("count", "Count", hint="or how many", parse=whole_number),
    "factor": Field("factor", "Factor", hint="the usual; or like 50", parse=parse_number),
    "lasts": Field("lasts", "Lasts", hint="no end; or like 3d", parse=parse_duration),
    "over": Field("over", "Spread over", hint="the usual; or like 10d", parse=parse_duration),
}


def _aim(page: Page, kind: str) -> None:
    views = page.overview.estate.present()
    targets: dict[str, dict[str, object]] = {view.name: {"store": [view.name]} for view in views}
    targets |= {f"the site {view.settings.site}": {"site": view.settings.site} for view in views}
    targets |= {f"any {n}, at random": {"span": n} for n in range(1, len(views) + 1)}

    async def submit(values: Values) -> None:
        amounts = {name: values[name] for name in KINDS[kind].takes}
        await _give(page, "fault", fault=kind, **targets[values["target"]], **amounts)

    fields = [Field("target", "Strikes", page.store_in_view or "", choices=list(targets))]
    fields += [_AMOUNTS[name] for name in KINDS[kind].takes]
    page.open(Form(page.feed, f"Strike, 2 of 2: {kind}", (), fields, submit, verb="strike"))


def demand(page: Page) -> None:
    async def submit(v: Values) -> None:
        verb = "deposit" if v["who"] == "a depositor" else "request"
        await page.file(verb, {"files": v["files"], "collection": v["collection"]})

    fields = [
        Field("who", "Who", choices=("a depositor", "a reader")),
        Field("files", "Files", "50", "how many", None, True, whole_number),
        Field("collection", "Collection", choices=collections(page)),
    ]
    page.open(Form(page.feed, "Send a request", (), fields, submit, verb="send"))
