"""Drills for tests: shipped ones, written ones and random ones."""

import os
import random

from archops.config import document
from archops.config.drill import scenario
from archops.config.drill.faults import KINDS
from archops.config.drill.orders import Order
from archops.config.units import DAY
from archops.sim.drill.operators import Operator
from archops.sim.drill.play import Play

SOAK = bool(os.environ.get("SOAK"))
SHIPPED = {name: text for name, text in scenario.shipped().items() if name != scenario.SANDBOX}


def play(text, seed=1, **more):
    return Play("test", text, scenario.parse(text, "test"), seed, **more)


def run(text, *orders, seed=1):
    """Play to the end with these orders, each a day and a line. Give the outcome and the world."""
    drill, _ = play(text, seed).begin()
    with drill:
        Operator([(round(day * DAY), Order.parse(line)) for day, line in orders]).play(drill)
        return drill.finish(), drill.world


def random_drill(seed):
    """A small archive, a storm of faults, and an operator who gives orders without looking."""
    rng, days = random.Random(seed), 40
    names = [f"s{n}" for n in range(rng.randint(2, 4))]
    profiles = ("disk-server", "disk-server", "disk-shelf", "tape-robot", "tape-shelf", "cloud")
    stores = {
        name: {
            "profile": rng.choice(profiles),
            "site": rng.choice("abc"),
            "bandwidth": f"{rng.choice((1, 5, 50))}MB/s",
        }
        for name in names
    }
    level = {
        "copies": rng.randint(1, min(3, len(names))),
        "repair": rng.choice(("automatic", "automatic", "manual")),
        "audit": {"every": f"{rng.choice((10, 20, 90))}d", "segments": rng.randint(1, 2)},
    }

    def fault():
        kind = rng.choice([*KINDS, "rot", "rot", "loss", "bad-writes"])
        amounts = {
            "share": f"{rng.choice((5, 30, 100))}%", "lasts": f"{rng.randint(1, 200)}h",
            "over": f"{rng.randint(1, 200)}h", "factor": rng.choice((3, 3000)),
        }  # fmt: skip
        taken = {key: amounts[key] for key in KINDS[kind].takes if key in amounts and rng.random() < 0.8}
        return {"at": f"{rng.randrange(days * 24)}h", "fault": kind, "span": rng.choice((1, 1, 2)), **taken}

    def order():
        one, other = rng.sample(names, 2)
        move = f"migrate {one} {other}"
        return rng.choice([
            move, move, move, f"{move} --hold 2d", f"{move} --keep-source", "trim", "trim", f"trim --store {one}",
            f"store drain {one}", f"store lost {one}", f"store online {one}", f"store offline {one}",
            f"store clear {one}", f"service {one}", "audit --all", "repair", "repair", "replicate",
            f"replicate --to {one}", "restore c", f"level default --copies {rng.randint(1, 3)}",
            "jobs pause migrate", "jobs resume migrate", "jobs cancel migrate", "jobs release migrate",
        ])  # fmt: skip

    archive = {
        "stores": stores, "levels": {"default": level}, "wear": rng.choice((0, 1, 30)),
        "collections": {"c": {"files": rng.randint(8, 40)}}, "suspect": {"copies": rng.choice((5, 100))},
    }  # fmt: skip
    text = document.dump({
        "title": f"Random {seed}", "duration": f"{days}d", "archive": archive,
        "traffic": {"ingest": {"every": "10d", "files": 3}, "access": {"every": "6d", "files": 4}},
        "timeline": [fault() for _ in range(rng.randint(2, 7))],
    })  # fmt: skip
    moments = [rng.uniform(0, days) for _ in range(4)]  # close together, so that jobs overlap
    times = sorted(min(rng.choice(moments) + rng.expovariate(2), days) for _ in range(rng.randint(6, 16)))
    return text, [(day, order()) for day in times]
