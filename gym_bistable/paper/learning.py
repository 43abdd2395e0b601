"""The figures "learning" and "four-springs": how fast TD3 learns, from nothing and by transfer."""

import csv
from pathlib import Path
from typing import Any

from gym_bistable.control.protocol import judge
from gym_bistable.paper.agents import BASE_ETA, equivalent_eta, train_agent, transfer_agent
from gym_bistable.paper.protocols import protocol_rows
from gym_bistable.paper.request import Request, Row, without_keys
from gym_bistable.paper.sweep import Point
from gym_bistable.physics.chain import Chain, effective_fields
from gym_bistable.plots.paper import four_springs_figure, learning_figure
from gym_bistable.training.curriculum import BUDGET, MIN_STEPS
from gym_bistable.training.runs.history import Stage

# The `curve.csv` of `gym-bistable train --env BistableChainPaper-v0 --timesteps 400000`.
PAPER_CURVE = Path(__file__).parent / "data" / "paper_recipe.csv"


def make_learning_figure(request: Request) -> dict[str, Any]:
    """Compare training from nothing with transfer, and return a summary of each run."""
    chain = request.chain
    base_eta = equivalent_eta(chain, BASE_ETA)
    points = _learning_points(chain, base_eta, request.full)
    results = []
    for runs_of_point in request.sweeper.run("learning", train_and_transfer, points):
        results += runs_of_point
    curves, runs = _curves_and_summaries(results)

    paper_curve = []
    is_papers_chain = effective_fields(chain.replace(eta=BASE_ETA)) == Chain().to_dict()
    if is_papers_chain:
        paper_curve = _read_paper_curve()
        request.save_table("paper-recipe", paper_curve)
    request.save_table("curves", curves)
    request.save_table("runs", runs)
    request.save_picture(learning_figure(curves, runs, paper_curve, base_eta))
    return {"runs": runs}


def _learning_points(chain: Chain, base_eta: float, full: bool) -> list[Point]:
    """List a run for each damping and seed. Those at `base_eta` then transfer to the others."""
    paper_etas = (0, 1, 4, 6, 10) if full else (1, 4)
    other_etas = [equivalent_eta(chain, eta) for eta in paper_etas]
    n_seeds = 3 if full else 1
    return [
        {
            "chain": chain.replace(eta=eta).to_dict(),
            "seed": seed,
            "carry": other_etas if eta == base_eta else [],
            "timesteps": 500_000 if full else 150_000,
            "min_steps": MIN_STEPS,
        }
        for eta in (base_eta, *other_etas)
        for seed in range(n_seeds)
    ]


def _read_paper_curve() -> list[Row]:
    """Return the stored learning curve of the paper's recipe, with NaN for an empty cell."""
    with open(PAPER_CURVE) as file:
        rows = list(csv.DictReader(file))
    return [{key: float(text or "nan") for key, text in row.items()} for row in rows]


def train_and_transfer(point: Point) -> list[Row]:
    """Train an agent from nothing, and transfer it to each damping in `point["carry"]`."""
    seed = point["seed"]
    first = train_agent(Chain(**point["chain"]), seed, point["timesteps"])
    transferred = transfer_agent(
        first.agent, etas=point["carry"], seed=seed, min_steps=point["min_steps"], budget=BUDGET
    )
    runs = [_describe_run(first, seed, origin="nothing")]
    runs += [_describe_run(stage, seed, origin="transfer") for stage in transferred]
    return runs


def _describe_run(stage: Stage, seed: int, origin: str) -> Row:
    return {
        "from": origin,
        "seed": seed,
        **without_keys(stage.summary(), "agent"),
        "episodes": stage.curve[-1]["episodes"],
        "curve": stage.curve,
    }


def _curves_and_summaries(runs: list[Row]) -> tuple[list[Row], list[Row]]:
    """Return two tables: every row of every learning curve, and one row for each run."""
    curves = []
    summaries = []
    for run in sorted(runs, key=lambda run: (run["eta"], run["from"], run["seed"])):
        which_run = {"eta": run["eta"], "from": run["from"], "seed": run["seed"]}
        curves += [which_run | row for row in run["curve"]]
        summaries.append(without_keys(run, "curve", "forces"))
    return curves, summaries


def make_four_springs_figure(request: Request) -> dict[str, Any]:
    """Train from nothing, and return each run's summary and how the first writes the transition."""
    chain = request.chain
    timesteps = None if request.full else 900_000  # None leaves the number to the recipe
    n_seeds = 2 if request.full else 1
    common = {"chain": chain.to_dict(), "transition": request.transition, "timesteps": timesteps}
    points = [{**common, "seed": seed} for seed in range(n_seeds)]
    results = request.sweeper.run("four-springs", train_and_write, points)
    curves, runs = _curves_and_summaries(results)

    start, target = request.transition
    protocol = judge(chain, start, target, results[0]["forces"], method="agent")
    trace = protocol_rows(chain, protocol.start, protocol.forces)
    request.save_table("curves", curves)
    request.save_table("runs", runs)
    request.save_table("protocol", trace)
    picture = four_springs_figure(chain, request.transition, curves, trace, protocol.holds)
    request.save_picture(picture)
    return {"runs": runs, "steps": protocol.steps, "holds": protocol.holds}


def train_and_write(point: Point) -> Row:
    """Train an agent from nothing, and return the run with its forces for one transition."""
    stage = train_agent(Chain(**point["chain"]), point["seed"], point["timesteps"])
    run = _describe_run(stage, point["seed"], origin="nothing")
    start, target = point["transition"]
    run["forces"] = stage.agent.write(start, target).forces
    return run
