"""Archives that look the same on every machine, for pictures of the console."""

import dataclasses
import json
import math
import os
import random

from archops.config import files
from archops.config.units import DAY
from archops.core import verdicts
from archops.core.jobs import dispatch, queue
from archops.core.jobs.queue import Request
from archops.storage.contract import Space, Spec
from archops.storage.errors import Unreachable
from archops.storage.layout import Marker
from tests.stores import QuickStore
from tests.world import World, rot, write_tree

_STORES = {
    "nas-old": ("basement", 29),
    "annex": ("annex", 60),
    "nas-new": ("basement", 71),
    "vault": ("bank", 9),
}


class _Placed(QuickStore):
    """Lies in the scene's directory whatever its location says, with fixed room and listings by name."""

    async def space(self):
        return Space(48 * 10**12, _STORES[self.spec.name][1] * 48 * 10**10)

    async def entries(self, prefix=b""):
        async for page in super().entries(prefix):
            yield sorted(page)


class Scene(World):
    def __init__(self, root, blank):
        super().__init__(root, blank)
        self.around = dataclasses.replace(
            self.around, rng=random.Random(1), actor="ops", open_store=lambda _, spec: self._place(spec),
            open_tree=lambda path: self._place(Spec(path, path)),
        )  # fmt: skip

    def _place(self, spec):
        store = _Placed(dataclasses.replace(spec, location=f"{self.root}{spec.location}"))
        store._no_root = lambda code: Unreachable(f"{spec.location} has no store marker")
        return store

    async def _add(self, name):
        marker = Marker(name, self.engine.config.archive.id, name).encode()
        write_tree(self.root / "mnt" / name, {".archops/store.json": marker})
        fields = {"id": name, "location": f"/mnt/{name}", "site": _STORES[name][0]}
        files.write(files.store_file(self.home, name), files.store_text(fields))
        await self.engine.refresh()
        await self.engine.probe((await self.engine.estate()).store(name))

    async def _do(self, kind, title, **params):
        self.clock.advance(420)
        await dispatch.run(self.engine, Request(kind, title, params))

    async def empty(self):
        settings = self.home / "archive.yaml"
        settings.write_text(settings.read_text().replace("name: archive", "name: city-archive"))
        await self.open()

    async def healthy(self):
        await self.empty()
        for name in ("nas-old", "annex"):
            await self._add(name)
        rng = random.Random(1)
        for name, pattern in {"minutes": "1974/page-{:03}.pdf", "photos": "roll-12/scan [{:02}].tif"}.items():
            tree = write_tree(
                self.root / "in" / name,
                {pattern.format(n): rng.randbytes(9000 + n * 3100) for n in range(30)},
            )
            for path in tree.rglob("*"):
                os.utime(path, (10**9, 10**9))
            await self._do(
                "ingest", f"ingest /in/{name} into {name}", directory=f"/in/{name}", collection=name
            )
            self.clock.advance(9 * DAY)
        await self._add("nas-new")
        await self._do(
            "migrate",
            "migrate nas-old -> nas-new (minutes)",
            store="nas-old",
            target="nas-new",
            collection="minutes",
        )

    async def damaged(self):
        await self.healthy()
        await self._add("vault")
        photos = {
            name: sorted((self.root / "mnt" / name / "photos").rglob("*.tif"))
            for name in ("nas-old", "annex")
        }
        for path in (*photos["nas-old"][2:5], photos["annex"][2]):
            rot(path)
        photos["annex"][9].unlink()
        for name in photos:
            await self._do("audit", f"audit all copies in {name}", store=name, all=True)
        (self.root / "mnt/vault/.archops/store.json").unlink()
        await self.engine.probe_all()
        await self.engine.write(self._campaign)
        rates = json.dumps([round(11_000 + 5000 * math.sin(n / 4) + n % 3 * 900) for n in range(45)])
        self.sql(
            "INSERT INTO lane (job_id, store_id, items, items_done, bytes, bytes_done, running, rates)"
            " VALUES (6, 1, 30, 17, 1620000, 950000, 4, ?)", rates,
        )  # fmt: skip
        steps = json.dumps({"exists": 21, "get": 21, "save": 19, "checksum": 19, "delete": 16})
        self.sql(
            'UPDATE job SET planned = 1, counts = \'{"moved": 16, "failed": 1}\', steps = ? WHERE id = 6',
            steps,
        )
        self.sql(
            "INSERT INTO problem (job_id, collection_id, path, store_id, verdict, reason)"
            " VALUES (6, 2, ?, 1, 'failed', 'no good copy is left')", b"roll-12/scan [02].tif",
        )  # fmt: skip
        self.sql(
            "INSERT INTO worker (holder, host, pid, started_at, stores) VALUES ('worker', 'host', 1, 0, '[]')"
        )

    async def awaiting(self):
        """Decisions that wait for an operator: surplus copies, a held migration, and a suspect store."""
        await self.healthy()
        await self._add("vault")
        await self._do(
            "migrate",
            "copy annex -> vault",
            store="annex",
            target="vault",
            collection="minutes",
            keep_source=True,
        )
        await self._do(
            "migrate", "migrate nas-old -> nas-new", store="nas-old", target="nas-new", hold=7 * DAY
        )
        await self.engine.write(
            lambda tx: verdicts.suspect(tx, 1, "12 writes in one batch read back differently")
        )

    def _campaign(self, tx):
        moving = Request("migrate", "migrate nas-old -> nas-new", {"store": "nas-old", "target": "nas-new"})
        queue.acquire(tx, queue.submit(tx, moving, self.roster.alive), "worker", DAY, self.roster.alive)
        queue.pause(
            tx,
            queue.submit(
                tx, Request("audit", "audit due copies in vault", {"store": "vault"}), self.roster.alive
            ),
        )
