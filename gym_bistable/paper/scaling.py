"""The figures "scaling" and "damping": the damping at which a chain is written fastest."""

from typing import Any, NamedTuple

import numpy as np

from gym_bistable.control.score import Score
from gym_bistable.paper.agents import (
    BASE_ETA,
    equivalent_eta,
    starting_agent,
    train_agent,
    transfer_agent,
)
from gym_bistable.paper.minimum import best_damping, exponent
from gym_bistable.paper.request import Request, Row
from gym_bistable.paper.sweep import Point
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import transitions
from gym_bistable.planning.planner import plan
from gym_bistable.plots.scaling import damping_figure, scaling_figure
from gym_bistable.plots.style import Rows, select

# The power of each parameter in the best damping.
PREDICTED_EXPONENTS = {"mass": 1 / 2, "max_force": 1 / 3, "stiffness": 1 / 6}

# The power of each parameter in the swing (F_max / k)^(1/3), and in the time that it takes.
_LENGTH_EXPONENTS = {"mass": 0, "max_force": 1 / 3, "stiffness": -1 / 3}
_TIME_EXPONENTS = {"mass": 1 / 2, "max_force": -1 / 3, "stiffness": -1 / 6}

# Multiples of the chain's own value. Those of mass and force span the paper's ranges.
_DENSE_FACTORS = {
    "mass": (0.03, 0.1, 0.3, 1, 3, 8, 20),
    "max_force": (0.05, 0.15, 0.4, 1, 2.5, 6, 15),
    "stiffness": (0.03, 0.17, 1, 6, 30),
}
_COARSE_FACTORS = {"mass": (0.2, 1, 5), "max_force": (0.2, 1, 5), "stiffness": (0.1, 1, 10)}

# The planner tries the dampings `natural_damping * _GRID_RATIO**power`.
_GRID_RATIO = 1.4
_MAX_GRID_POWER = 9  # a factor of 20 either way

DurationCurve = list[tuple[float, list[int]]]  # each damping, with the steps of each transition


class _Case(NamedTuple):
    """One varied chain. `labels` are its columns in the tables, and `point` is its computation."""

    labels: Row
    chain: Chain
    point: Point


def varied(chain: Chain, name: str, factor: float, scaled: bool) -> Chain:
    """Return `chain` with the parameter `name` multiplied by `factor`.

    If `scaled`, the control step, the hold time and the tolerances change with the chain's own
    scales of length and time.
    """
    changes = {name: getattr(chain, name) * factor, "substeps": None}
    if scaled:
        length_factor = factor ** _LENGTH_EXPONENTS[name]
        time_factor = factor ** _TIME_EXPONENTS[name]
        largest_tolerance = 0.8 * min(*chain.delta0, *chain.delta1)  # short of any barrier
        changes |= {
            "dt": chain.dt * time_factor,
            "hold_time": chain.hold_time * time_factor,
            "position_tolerance": min(chain.position_tolerance * length_factor, largest_tolerance),
            "velocity_tolerance": chain.velocity_tolerance * length_factor / time_factor,
        }
    return chain.replace(**changes)


def make_scaling_figure(request: Request) -> dict[str, Any]:
    """Find the best damping as each parameter varies, and return the fitted exponents."""
    series = _list_series(request.full)
    cases = []
    for labels in series:
        cases += _list_cases(request.chain, labels, request.full)
    points: list[Point] = []
    for case in cases:
        if case.point not in points:  # several series share the unchanged chain
            points.append(case.point)
    curves = request.sweeper.run("scaling", measure_duration_curve, points)

    durations = []
    minima = []
    for case in cases:
        curve = curves[points.index(case.point)]
        durations += [case.labels | row for row in _mean_durations(case.chain, curve)]
        minima.append(case.labels | _describe_minimum(case.chain, curve))
    fits = [_fit_exponent(labels, minima) for labels in series]

    request.save_table("durations", durations)
    request.save_table("minima", minima)
    request.save_table("exponents", fits)
    request.save_picture(scaling_figure(minima, fits))
    return {"exponents": fits}


def _list_series(full: bool) -> list[Row]:
    """List what gets an exponent: a method, fixed or scaled task settings, and a parameter."""
    methods = [("planner", "fixed"), ("planner", "scaled")]
    if full:
        methods.append(("agent", "fixed"))
    return [
        {"method": method, "scales": scales, "parameter": parameter}
        for method, scales in methods
        for parameter in PREDICTED_EXPONENTS
    ]


def _list_cases(base_chain: Chain, series: Row, full: bool) -> list[_Case]:
    """List a case for each value that the parameter of one `series` takes."""
    method = series["method"]
    parameter = series["parameter"]
    factors = _DENSE_FACTORS if full and method == "planner" else _COARSE_FACTORS
    cases = []
    for factor in factors[parameter]:
        chain = varied(base_chain, parameter, factor, scaled=series["scales"] == "scaled")
        point: Point = {"method": method, "chain": chain.to_dict(), "sample": 56 if full else 8}
        if method == "planner":
            point["effort"] = 0.2
        else:
            point["base"] = base_chain.to_dict()
        labels = {**series, "value": getattr(chain, parameter)}
        cases.append(_Case(labels, chain, point))
    return cases


def _fit_exponent(series: Row, minima: Rows) -> Row:
    """Fit a power law to those `minima` that belong to `series` and were found."""
    found = [row for row in select(minima, **series) if row["eta_c"]]
    fit = exponent(
        values=[row["value"] for row in found],
        etas=[row["eta_c"] for row in found],
        errors=[row["error"] for row in found],
    )
    slope, error = fit or (None, None)
    return {
        **series,
        "predicted": PREDICTED_EXPONENTS[series["parameter"]],
        "exponent": slope,
        "error": error,
        "points": len(found),
    }


def make_damping_figure(request: Request) -> dict[str, Any]:
    """Plan at dampings around the chain's natural one, and return where writing is quickest."""
    chain = request.chain
    if request.full:
        n_dampings = 29
        settings = {"sample": 56, "effort": 1.0}
    else:
        n_dampings = 15
        settings = {"sample": 16, "effort": 0.3}
    ratios = np.geomspace(1 / 8, 6, n_dampings)
    etas = [float(f"{ratio * chain.natural_damping:.4g}") for ratio in ratios]
    points = [{"chain": chain.replace(eta=eta).to_dict(), **settings} for eta in etas]
    steps = request.sweeper.run("damping", count_planned_steps, points)
    curve = list(zip(etas, steps, strict=True))

    minimum = _describe_minimum(chain, curve)
    durations = _mean_durations(chain, curve)
    request.save_table("durations", durations)
    request.save_picture(damping_figure(durations, minimum))
    return minimum


def _mean_durations(chain: Chain, curve: DurationCurve) -> list[Row]:
    """Return a row for each damping, with the mean over its transitions."""
    return [
        {
            "eta": eta,
            "mean_steps": float(np.mean(steps)),
            "mean_duration_s": float(np.mean(steps)) * chain.dt,
            "at_step_limit": steps.count(chain.max_steps),
            "total": len(steps),
        }
        for eta, steps in curve
    ]


def _describe_minimum(chain: Chain, curve: DurationCurve) -> Row:
    """Return the best damping `eta_c` beside its prediction, and the quickest point's steps."""
    etas, steps = zip(*curve, strict=True)
    best_eta, error = best_damping(etas, steps) or (None, None)
    quickest = min(_mean_durations(chain, curve), key=lambda row: row["mean_steps"])
    return {
        "eta_c": best_eta,
        "error": error,
        "predicted": chain.natural_damping,
        "mean_steps": quickest["mean_steps"],
        "at_step_limit": quickest["at_step_limit"],
    }


def count_planned_steps(point: Point) -> list[int]:
    """Return the planner's steps for a sample of transitions. A failure counts as `max_steps`."""
    chain = Chain(**point["chain"])
    protocols = [
        plan(chain, start, target, effort=point["effort"])
        for start, target in transitions(chain.n, point["sample"])
    ]
    return Score(protocols).costs


def measure_duration_curve(point: Point) -> DurationCurve:
    """Return each transition's steps at several dampings around the quickest."""
    if point["method"] == "planner":
        return _measure_with_planner(point)
    return _measure_with_agents(point)


def _measure_with_planner(point: Point) -> DurationCurve:
    """Search for the quickest damping, from a wide grid.

    The search goes on until both neighbours of the quickest damping have been tried. It then does
    the same at half the spacing.
    """
    natural_damping = Chain(**point["chain"]).natural_damping
    steps_by_power: dict[float, list[int]] = {}

    def eta_at(power: float) -> float:
        return natural_damping * _GRID_RATIO**power

    def measure(*powers: float) -> None:
        for power in set(powers) - {*steps_by_power}:
            if abs(power) <= _MAX_GRID_POWER:
                chain_fields = {**point["chain"], "eta": eta_at(power)}
                steps_by_power[power] = count_planned_steps({**point, "chain": chain_fields})

    def quickest_power() -> float:
        return min(steps_by_power, key=lambda power: sum(steps_by_power[power]))

    measure(-4, -2, 0, 2)
    for spacing in (1, 0.5):
        while True:
            centre = quickest_power()
            measure(centre - spacing, centre + spacing)
            if quickest_power() == centre:
                break
    return [(eta_at(power), steps_by_power[power]) for power in sorted(steps_by_power)]


def _measure_with_agents(point: Point) -> DurationCurve:
    """Retrain the base chain's agent on this chain, and transfer it to four nearby dampings."""
    base_chain = Chain(**point["base"])
    base_agent = starting_agent(base_chain.replace(eta=equivalent_eta(base_chain, BASE_ETA)))

    chain = Chain(**point["chain"])
    middle_chain = chain.replace(eta=equivalent_eta(chain, BASE_ETA))
    retrained = train_agent(middle_chain, seed=0, timesteps=200_000, start=base_agent)
    other_etas = [equivalent_eta(chain, eta) for eta in (1, 1.4, 2.8, 4)]
    transferred = transfer_agent(
        retrained.agent, other_etas, seed=0, min_steps=120_000, budget=120_000
    )
    return sorted((stage.eta, stage.score.costs) for stage in [retrained, *transferred])
