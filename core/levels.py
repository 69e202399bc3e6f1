"""Adds levels to archive.yaml, such as a policy that a forecast has weighed."""

from collections.abc import Mapping, Sequence
from typing import Any

from archops.config import document, files, units
from archops.config.document import ConfigError
from archops.config.levels import exact_duration, with_level
from archops.config.schema import Audit, Level, check_name
from archops.core.engine import Engine
from archops.core.errors import Refused, unknown


async def add(engine: Engine, name: str, fields: Mapping[str, Any], policy: str) -> None:
    path = engine.directory / files.ARCHIVE_FILE
    try:
        files.write(path, with_level(document.read_text(path), check_name(name), fields))
    except (ConfigError, ValueError) as error:
        raise Refused(str(error)) from None
    await engine.refresh()
    await engine.write(lambda tx: tx.event("level", f'level "{name}" added: {policy}'))


async def adopt(
    engine: Engine, name: str, copies: int, every: float, stores: Sequence[str], like: str | None = None
) -> list[str]:
    """Add a level to archive.yaml, and give the next steps. It is never one in use, so no copy is touched.

    The copies beyond `stores` are meant for new stores, each at a site of its own. Digest, segments and
    the modes of repair and trim come from the level `like`.
    """
    engine.must_be_writable()
    await engine.refresh()
    estate, levels = await engine.estate(), engine.config.archive.levels
    if name in levels:
        raise Refused(f'the level "{name}" exists already, and was left alone. Choose another name.')
    if like is not None and like not in levels:
        raise unknown("level", like, levels)
    views = [estate.store(store) for store in dict.fromkeys(stores)]
    if gone := [view for view in views if view.gone]:
        raise Refused(f'store "{gone[0].name}" is {gone[0].mode}, so it can hold no copy.')
    base, new = levels[like] if like else Level(audit=Audit()), max(copies - len(views), 0)
    distinct = {
        domain: min(len({view.domains[domain] for view in views if domain in view.domains}) + new, copies)
        for domain in dict.fromkeys(("site", *base.distinct))
    }
    fields: dict[str, Any] = {
        "copies": copies,
        "distinct": {domain: count for domain, count in distinct.items() if count},
        **({} if new else {"stores": [view.name for view in views]}),
        "audit": {"every": exact_duration(every), "segments": base.audit.segments},
        **base.model_dump(include={"digest", "repair", "trim"}),
    }
    policy = f"{units.counted(copies, 'copy')}, audited every {exact_duration(every)}"
    await add(engine, name, fields, policy)
    lacking = copies - len(estate.present())
    return [
        f'Level "{name}" is in archive.yaml: {policy}.',
        *([f"It needs {units.counted(lacking, 'more store')}, each at a new site."] if lacking > 0 else []),
        f"Put it to use with: archops collection set NAME --level {name}",
    ]
