"""The figure "protocols": how one transition's protocol changes with the damping."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gym_bistable.control.protocol import Protocol
from gym_bistable.paper.agents import BASE_ETA, equivalent_eta, starting_agent, transfer_agent
from gym_bistable.paper.request import Request, Row, without_keys
from gym_bistable.paper.sweep import Point
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import at_rest, simulate
from gym_bistable.planning.planner import plan
from gym_bistable.plots.paper import protocols_figure
from gym_bistable.plots.style import select
from gym_bistable.training.curriculum import BUDGET

# Dampings of the paper's chain (kg/s): those that agents are trained for, and those drawn in time.
_AGENT_ETAS = (0, 0.5, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10)
_SHOWN = (0, 2, 4, 9)


def make_protocols_figure(request: Request) -> dict[str, Any]:
    """Write one transition at many dampings, and return each method's quickest protocol."""
    chain = request.chain
    protocols = []
    for rows in request.sweeper.run("protocols", write_at_each_damping, _points(request)):
        protocols += rows
    durations = [without_keys(protocol, "forces") for protocol in protocols]

    start, _ = request.transition
    traces = []
    for protocol in select(protocols, method="agent"):
        eta = protocol["eta"]
        trace = protocol_rows(chain.replace(eta=eta), start, protocol["forces"])
        traces += [{"method": "agent", "eta": eta, **row} for row in trace]

    request.save_table("durations", durations)
    request.save_table("traces", traces)
    shown_etas = [equivalent_eta(chain, eta) for eta in _SHOWN]
    request.save_picture(protocols_figure(chain, request.transition, traces, durations, shown_etas))

    quickest: list[Mapping[str, Any]] = []
    for method in ("agent", "planner"):
        if held := select(durations, method=method, holds=True):
            quickest.append(min(held, key=lambda row: row["steps"]))
    return {"quickest": quickest}


def _points(request: Request) -> list[Point]:
    """Return the two jobs of the figure: one for the agents, and one for the planner."""
    chain = request.chain
    base_chain = chain.replace(eta=equivalent_eta(chain, BASE_ETA))
    common = {"chain": base_chain.to_dict(), "transition": request.transition}
    agent_point = {
        **common,
        "method": "agent",
        "etas": [equivalent_eta(chain, eta) for eta in _AGENT_ETAS],
        "min_steps": 150_000 if request.full else 0,
    }
    planner_etas = np.linspace(0, 10, 41 if request.full else 11).tolist()
    planner_point = {
        **common,
        "method": "planner",
        "etas": [equivalent_eta(chain, eta) for eta in planner_etas],
    }
    return [agent_point, planner_point]


def write_at_each_damping(point: Point) -> list[Row]:
    """Return one method's protocol for the transition at each damping, by rising damping."""
    chain = Chain(**point["chain"])
    start, target = point["transition"]
    if point["method"] == "planner":
        protocols = [plan(chain.replace(eta=eta), start, target) for eta in point["etas"]]
    else:
        first = starting_agent(chain)
        stages = transfer_agent(
            first, etas=point["etas"], seed=0, min_steps=point["min_steps"], budget=BUDGET
        )
        agents = [first] + [stage.agent for stage in stages]
        protocols = [agent.write(start, target) for agent in agents]
    rows = [_describe_protocol(protocol) for protocol in protocols]
    return sorted(rows, key=lambda row: row["eta"])


def _describe_protocol(protocol: Protocol) -> Row:
    return {
        "eta": protocol.chain.eta,
        "duration_s": float(protocol.times[-1]),
        **protocol.to_dict(),
    }


def protocol_rows(chain: Chain, start: str, forces: Sequence[float]) -> list[Row]:
    """Simulate `forces` (N), and return a row for each instant at which the force changes.

    The paper's "injected energy" is the force times the chain's elongation, which we count from
    the start. The work is the integral of the force over that elongation.
    """
    states = simulate(chain, at_rest(chain, start), forces)
    deformations = states[:, : chain.n]
    elongation = (deformations - deformations[0]).sum(axis=1)
    force = np.append(forces, 0.0)
    work_per_step = force[:-1] * np.diff(elongation)
    columns = {
        "time_s": np.arange(len(states)) * chain.dt,
        "force_N": force,
        "force_times_elongation_J": force * elongation,
        "work_J": np.append(0.0, np.cumsum(work_per_step)),
    }
    for cell in range(chain.n):
        columns[f"u{cell + 1}_m"] = deformations[:, cell]
    rows = np.column_stack(list(columns.values())).tolist()
    return [dict(zip(columns, row, strict=True)) for row in rows]
