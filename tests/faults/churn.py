"""`churn DIR ROLE SEED` writes to a chunked store, or collects in it, until it is killed. It prints a line a round."""

import hashlib
import random
import sys
from contextlib import suppress

import anyio

from archops.storage import Content, Spec, StoreError
from tests.chunked import QuickChunked


def content(number):
    """There are few, so that a writer often takes up a chunk that has just fallen out of use."""
    return random.Random(number).randbytes(1000)


async def write(store, role, rng):
    kept = []
    while True:
        number, name = rng.randrange(12), f"{role}{rng.getrandbits(40)}"
        first, key = (f"{rng.choice('amz')}/{name}-{n}.{number}".encode() for n in (1, 2))
        await store.save(first, Content.of(content(number)))
        await store.rename(first, key)
        kept.append((key, number))
        if len(kept) > 2:
            key, number = kept.pop(0)
            assert (await store.checksum(key, "md5")).digest == hashlib.md5(content(number)).digest()
            await store.delete(key)
        if rng.random() < 0.1:
            print(flush=True)


async def main(directory, role, seed):
    store = QuickChunked(Spec("s", directory))
    if role == "once":
        await store.collect(anyio.lowlevel.checkpoint, dry_run=False)
        return
    while role == "collect":
        with suppress(StoreError):  # the other collector is at work
            await store.collect(lambda: anyio.sleep(0.02), dry_run=False)
        print(flush=True)
    await write(store, role, random.Random(seed))


if __name__ == "__main__":
    anyio.run(main, *sys.argv[1:])
