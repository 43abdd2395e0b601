"""Rigs that differ from their description by seeded errors, and records of their runs."""

import dataclasses

import numpy as np
from paths import ROOT

from gym_bistable import Cell, Chain, load_chain
from gym_bistable.physics.dynamics.motion import at_rest, simulate

EXAMPLES = ROOT / "examples"

_TRUSS = {"stiffness": 1428, "length": 0.0288, "angle": 11.55}


def described(name):
    """Each has every term that a fit needs, so that truth and fit share their compiled code."""
    if name == "stage":
        return load_chain(EXAMPLES / "shells.toml").replace(friction=0.05, lag=0.004)
    return Chain(
        cells=[Cell(truss=_TRUSS)] * 2,
        layout="mass-in-mass",
        max_force=1.0,
        dt=0.004,
        **{"mass": 0.06, "inner_mass": 0.03, "eta": 0.3, "friction": 0.01, "dashpot": 0.3},
        **{"coupling": 600, "coupling_dashpot": 0.3},
    )


def truth_of(chain, random):
    """Masses and springs err as `fit` assumes, and losses by up to half."""
    cells = []
    for cell, part in zip(chain.cells, chain.parts, strict=True):
        shares = {"scale": 0.05 if cell.curve else 0.1, "mass": 0.1}
        losses = ["eta", "dashpot", "friction"]
        if chain.structure.is_ungrounded:
            shares |= {"inner_mass": 0.1, "coupling": 0.1}
            losses.append("coupling_dashpot")
        factors = {key: 1 + share * random.normal() for key, share in shares.items()}
        factors |= {key: random.uniform(0.5, 1.5) for key in losses}
        cells.append(
            dataclasses.replace(cell, **{k: x * getattr(part, k) for k, x in factors.items()})
        )
    servo = {"lag": random.uniform(0.003, 0.007), "servo_damping": random.uniform(0.7, 1.1)}
    return chain.replace(cells=cells, **(servo if chain.lag else {}))


def run_of(truth, start, random, noise=1e-4, length=0.3, frame=1e-3):
    """A record's columns, by heading, under a random drive toward the other wells."""
    s, times = truth.structure, np.arange(round(length / frame) + 1) * frame
    waves = np.cos(np.outer(times, random.uniform(15, 150, 4)) + random.uniform(0, 7, 4)).sum(1)
    commands = 0.4 * waves
    if s.stage:
        way = 0.09 * (1 if start.count("0") > 1 else -1) * (1 - np.cos(np.pi * times / length)) / 2
        way += 0.003 * waves * np.sin(np.pi * times / length) ** 2
        commands = np.gradient(np.gradient(way, frame), frame)
    moved = simulate(truth, at_rest(truth, start), commands[:-1], frame)
    moved -= at_rest(truth, "0" * truth.n)
    places = moved[:, : truth.structure.size] @ truth.structure.places.T
    columns = {"time_s": times + 2}
    for i in range(s.free + s.stage):
        columns[f"x{i + 1}_m"] = (
            places[:, i] + random.uniform(-1, 1) + random.normal(0, noise, len(times))
        )
    return columns | ({"command_m": places[:, -1] + 0.3} if s.stage else {"force_N": commands})


def save(columns, path, without=()):
    kept = {name: values for name, values in columns.items() if name not in without}
    np.savetxt(
        path, np.transpose([*kept.values()]), "%.10g", ",", header=",".join(kept), comments=""
    )
    return path
