"""Drives the console in a test, waiting for its work and never for time."""

from contextlib import asynccontextmanager

from archops.console.tui.app import ConsoleApp


class Console:
    def __init__(self, pilot):
        self.pilot, self.app = pilot, pilot.app

    async def settle(self):
        await self.pilot.pause(0)
        while self.app.feed.pending or any(not worker.is_finished for worker in self.app.workers):
            await self.app.feed.idle()
            await self.pilot.pause(0)
        await self.pilot.pause(0)

    async def press(self, *keys):
        """A key's name, or `=text` to type."""
        for key in keys:
            if key.startswith("="):
                self.app.focused.value = key[1:]
            else:
                await self.pilot.press(key)
            await self.settle()
        return self.text

    async def refresh(self):
        self.app.feed.hurry()
        await self.settle()
        return self.text

    @property
    def text(self):
        return "\n".join(strip.text for strip in self.app.screen._compositor.render_strips())


@asynccontextmanager
async def console_on(world, size=(80, 24), **options):
    async with ConsoleApp(world.home, world.around, **options).run_test(size=size) as pilot:
        await (console := Console(pilot)).settle()
        yield console
