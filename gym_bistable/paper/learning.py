"""`learning` and `four-springs`: how fast TD3 learns, from nothing and by transfer."""

import csv
from pathlib import Path
from typing import Any

from gym_bistable.control.protocol import judge
from gym_bistable.paper.agents import carried, dampings, trained
from gym_bistable.paper.protocols import protocol_rows
from gym_bistable.paper.request import Request, Row
from gym_bistable.paper.sweep import Point
from gym_bistable.physics.chain import Chain, effective_fields
from gym_bistable.plots.paper import four_springs_figure, learning_figure
from gym_bistable.training.curriculum import BUDGET, MIN_STEPS
from gym_bistable.training.runs.history import Stage

# The `curve.csv` of `gym-bistable train --env BistableChainPaper-v0`, which takes hours.
PAPER_CURVE = Path(__file__).parent / "data" / "paper_recipe.csv"


def learning(request: Request) -> dict[str, Any]:
    full, chain = request.full, request.chain
    base, *others = dampings(chain, (2, 0, 1, 4, 6, 10) if full else (2, 1, 4))
    common = {"timesteps": 500_000 if full else 150_000, "min_steps": MIN_STEPS}
    points = [
        {
            "chain": chain.replace(eta=eta).to_dict(),
            "seed": seed,
            "carry": others * (eta == base),
            **common,
        }
        for eta in (base, *others)
        for seed in range(3 if full else 1)
    ]
    results = [
        run for found in request.sweeper.run("learning", learn_and_carry, points) for run in found
    ]
    curves, runs = _tables(results)
    paper = []
    if effective_fields(chain.replace(eta=2)) == Chain().to_dict():
        with open(PAPER_CURVE) as file:
            paper = [
                {key: float(x or "nan") for key, x in row.items()} for row in csv.DictReader(file)
            ]
        request.keep_table("paper-recipe", paper)
    request.keep_table("curves", curves)
    request.keep_table("runs", runs)
    request.keep_picture(learning_figure(curves, runs, paper, base))
    return {"runs": runs}


def learn_and_carry(point: Point) -> list[Row]:
    first = trained(Chain(**point["chain"]), point["seed"], point["timesteps"])
    later = carried(first.agent, point["carry"], point["seed"], point["min_steps"], BUDGET)
    return [
        _run(stage, point["seed"], "nothing" if stage is first else "transfer")
        for stage in (first, *later)
    ]


def _run(stage: Stage, seed: int, origin: str) -> Row:
    summary = {key: value for key, value in stage.summary().items() if key != "agent"}
    return {
        "from": origin,
        "seed": seed,
        **summary,
        "episodes": stage.curve[-1]["episodes"],
        "curve": stage.curve,
    }


def _tables(results: list[Row]) -> tuple[list[Row], list[Row]]:
    """Every row of every curve, and one row for each run."""
    results = sorted(results, key=lambda run: (run["eta"], run["from"], run["seed"]))
    curves = [
        {key: run[key] for key in ("eta", "from", "seed")} | row
        for run in results
        for row in run["curve"]
    ]
    return curves, [
        {k: v for k, v in run.items() if k not in ("curve", "forces")} for run in results
    ]


def four_springs(request: Request) -> dict[str, Any]:
    common = {"chain": request.chain.to_dict(), "transition": request.transition}
    steps, seeds = (None, 2) if request.full else (900_000, 1)
    points = [{**common, "seed": seed, "timesteps": steps} for seed in range(seeds)]
    results = request.sweeper.run("four-springs", learn_and_write, points)
    curves, runs = _tables(results)
    protocol = judge(request.chain, *request.transition, results[0]["forces"], "agent")
    rows = protocol_rows(request.chain, protocol.start, protocol.forces)
    for part, table in (("curves", curves), ("runs", runs), ("protocol", rows)):
        request.keep_table(part, table)
    request.keep_picture(
        four_springs_figure(request.chain, request.transition, curves, rows, protocol.holds)
    )
    return {"runs": runs, "steps": protocol.steps, "holds": protocol.holds}


def learn_and_write(point: Point) -> Row:
    stage = trained(Chain(**point["chain"]), point["seed"], point["timesteps"])
    return _run(stage, point["seed"], "nothing") | {
        "forces": stage.agent.write(*point["transition"]).forces
    }
