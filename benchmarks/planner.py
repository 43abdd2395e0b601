"""The planner's tables: on the built-in springs, and on real rigs.

python benchmarks/planner.py [springs] [eight] [reference] [layouts] [crossing] [five] [random]
python benchmarks/planner.py cores
python benchmarks/planner.py robust CHAIN.toml
"""

import os
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from timing import interleaved, show, speed_up

from gym_bistable import Chain, bench_test, evaluate, load_chain, write
from gym_bistable.physics.cell import Cell, ResolvedCell
from gym_bistable.physics.states import all_states, transitions
from gym_bistable.planning.diagnosis import find_remedy

EXAMPLES = Path(__file__).parents[1] / "examples"
SHELLS, MASS_IN_MASS = (load_chain(EXAMPLES / f"{x}.toml") for x in ("shells", "mass_in_mass"))


def random_rig(seed):
    """Two to four unlike cells, of any size from 2 mm and 2 g up. Odd seeds are mass-in-mass."""
    rng, n, nested = np.random.default_rng(seed), 2 + seed // 2 % 3, seed % 2 == 1

    def some(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    length, mass, force = some(0.002, 0.08), some(0.002, 0.5), some(0.05, 10)
    speed, drag = (force * length / mass) ** 0.5, (mass * force / length) ** 0.5
    kind, rubs = rng.choice(["curve", "truss", "cubic"]), rng.random() < 0.3
    cells = []
    for _ in range(n):
        size = length * some(0.8, 1.25)
        if kind == "curve":
            shell = SHELLS.cells[rng.integers(3)].curve
            stretch = size / np.ptp(shell.wells)
            law = {
                "curve": {
                    "extensions": np.multiply(shell.extensions, stretch),
                    "forces": shell.forces,
                }
            }
        elif kind == "truss":
            angle = rng.uniform(8, 25)
            law = {
                "truss": {
                    "stiffness": 1,
                    "length": size / 2 / np.sin(np.radians(angle)),
                    "angle": angle,
                }
            }
        else:
            share = rng.uniform(0.42, 0.58)
            law = {"delta0": share * size, "delta1": (1 - share) * size, "stiffness": 1}
        strongest = abs(ResolvedCell.of(Cell(**law), {"mass": 1, "eta": 0}).switching_fields).max()
        own = force * some(0.7, 1.4)
        cell = {
            "scale": own / strongest,
            "max_load": own * some(2, 10),
            "mass": mass * some(0.7, 1.4),
        }
        cell |= {"eta": drag * some(0.01, 0.3), "dashpot": drag * some(0.1, 0.8)}
        cell |= {"friction": rubs * force * some(0.005, 0.03)}
        if nested:
            cell |= {"inner_mass": cell["mass"], "mass": mass * some(1, 3)}
            cell |= {
                "coupling": force / length * some(50, 400),
                "coupling_dashpot": drag * some(0.1, 1),
            }
            cell |= {"coupling_stroke": length * some(0.5, 1.5)}
        cells.append(law | cell)
    layout = "mass-in-mass" if nested else "series"
    if rng.random() < 0.25:
        return Chain(cells=cells, layout=layout, max_force=force * some(3, 10) * (1 + 5 * nested))
    stage = {"max_acceleration": force / mass * some(3, 25), "max_speed": speed * some(1.5, 5)}
    stage |= {"travel": length * some(1.5, 3) * np.array([-1, 1])} if nested else {}
    return Chain(cells=cells, layout=layout, drive="stage", **stage)


def report(name, chain, sample=None, effort=1.0):
    write("0" * chain.n, "1".zfill(chain.n), chain, method="planner", effort=0.01)  # compiles
    protocols, seconds = [], []
    for ends in transitions(chain.n, sample):
        began = time.process_time()
        protocols.append(write(*ends, chain, method="planner", effort=effort))
        seconds.append(time.process_time() - began)
    steps = [protocol.steps for protocol in protocols if protocol.holds] or [np.nan]
    held = sum(protocol.holds for protocol in protocols)
    print(
        f"{name}: {held}/{len(protocols)} held within limits, {np.mean(steps):.1f} mean steps, "
        f"longest {max(steps)} of {chain.max_steps}, median {np.median(seconds):.2f} s",
        flush=True,
    )
    if misses := [(x.start, x.target) for x in protocols if not x.holds]:
        remedy = find_remedy(chain, *misses[0]) or "No one setting frees it."
        print(f"    missed {', '.join(map(' → '.join, misses))}. The first: {remedy}", flush=True)


def springs():
    for eta in (0, 1, 2, 4, 6, 10):
        report(f"3 springs, eta {eta}", Chain(eta=eta))
    for n, sample in ((4, None), (5, 100), (6, 100)):
        report(f"{n} springs", Chain.standard(n), sample)


def eight():
    for max_steps in (400, 200):
        report("8 springs", Chain.standard(8, max_steps=max_steps), 100)


def reference():
    report("shells", SHELLS)
    report("mass-in-mass", MASS_IN_MASS)


def layouts():
    table, lattice, hanging = (
        load_chain(EXAMPLES / f"{name}.toml") for name in ("table", "lattice", "shells_hanging")
    )
    report("table", table)
    trusses = ({"stiffness": k, "length": 0.0288, "angle": 11.55} for k in (2350, 2750))
    cells = [*table.cells, *(Cell(truss=truss) for truss in trusses)]
    report("five cells on the table", table.replace(cells=cells), 20, 0.3)
    report("lattice", lattice, effort=0.3)
    report("hanging shells", hanging, effort=0.3)


def crossing():
    report("the paper's, with no crossing", Chain(no_crossing=True, max_steps=1000), effort=0.3)


def five():
    for name, chain in (("shells", SHELLS), ("mass-in-mass cells", MASS_IN_MASS)):
        report(f"five {name}", chain.replace(cells=(chain.cells * 2)[:5]), 10, 0.3)


def random(seeds=range(20)):
    for seed in seeds:
        chain = random_rig(seed)
        law = type(chain.parts[0].law).__name__.lower()
        report(f"rig {seed}, {chain.n} {law}, {chain.layout}, {chain.drive}", chain, 8, 0.1)


def cores():
    """Score the planner on one core and on two. Only Linux lets a process choose its cores."""
    available = sorted(os.sched_getaffinity(0))

    def on_cores(count, chain, sample):
        os.sched_setaffinity(0, available[:count])
        evaluate(chain, method="planner", sample=sample)
        os.sched_setaffinity(0, available)

    for name, chain, sample in (("three springs", Chain(), 20), ("the shells", SHELLS, 4)):
        evaluate(chain, method="planner", sample=1, effort=0.01)  # compiles
        jobs = {count: partial(on_cores, count, chain, sample) for count in (1, 2)}
        seconds = interleaved(jobs, repeats=2, warm_up=False)
        show(speed_up(f"planning {name}: two cores over one", seconds[2], seconds[1]))


def robust(path):
    """Write each state from all zeros, and try it on chains that the planner has not seen."""
    chain = load_chain(path)
    start, *targets = all_states(chain.n)
    for target in targets:
        began = time.process_time()
        protocol = write(start, target, chain, method="sturdy")
        seconds = time.process_time() - began
        share = bench_test([protocol], 1000, seed=1).share
        print(
            f"{start} → {target}: {share:.1%}, {protocol.steps} steps, {seconds:.1f} s", flush=True
        )


if __name__ == "__main__":
    tables = springs, eight, reference, layouts, crossing, five, random
    parts = {part.__name__: part for part in (*tables, cores)}
    if sys.argv[1:2] == ["robust"]:
        robust(*sys.argv[2:])
    else:
        for name in sys.argv[1:] or [table.__name__ for table in tables]:
            parts[name]()
