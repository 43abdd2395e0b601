"""Chains that differ from one chain in named parameters, as columns for the kernels."""

from collections.abc import Sequence

import numpy as np

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.model import rows
from gym_bistable.physics.uncertainty import parse_name

LOSSES = ("eta", "dashpot", "coupling_dashpot", "friction")  # which may be zero


def values_of(chain: Chain, names: Sequence[str]) -> Floats:
    servo = {"lag": chain.lag or 0.0, "servo_damping": chain.servo_damping or 1.0}
    keys = map(parse_name, names)
    return np.array([servo[key] if i is None else getattr(chain.parts[i], key) for key, i in keys])


def variants(chain: Chain, names: Sequence[str], values: Floats) -> Floats:
    """The model's `params` (P, K), with those `values` (names, K). It gains no new terms."""
    model, at = chain.model, rows(chain.structure)
    params = np.repeat(model.params[:, None], values.shape[1], axis=1)
    lag, ratio = values_of(chain, ["lag", "servo_damping"])
    for (key, i), value in zip(map(parse_name, names), values, strict=True):
        if i is None:
            lag, ratio = (value, ratio) if key == "lag" else (lag, value)
        elif key == "scale":
            params[at["strength"]][i] = value * chain.parts[i].law.constants[0]
        elif key in ("mass", "inner_mass"):
            params[at["inverse_mass"]][i + chain.n * (key == "inner_mass") :][:1] = 1 / value
        else:
            params[at[key]][i : i + 1] = value
    if count := len(params[at["slip"]]):
        slowing = params[at["friction"]] * params[at["inverse_mass"]][:count]
        params[at["slip"]] = np.maximum(slowing / (chain.frequency or 1.0), 1e-30)
    if chain.lag:
        natural = 2 * ratio / lag
        params[at["servo_stiffness"]], params[at["servo_drag"]] = natural**2, 2 * ratio * natural
    return params


def drawn(chain: Chain, count: int, generator: np.random.Generator, widen: float = 1.0) -> Floats:
    """The `params` (P, count) of chains drawn from `chain.errors`, times `widen`."""
    if chain.errors is None:
        return variants(chain, [], np.empty((0, count)))
    names = chain.errors.names
    centre = values_of(chain, names)[:, None]
    values = centre + widen * chain.errors.root @ generator.normal(size=(count, len(names))).T
    # The substeps were chosen for the chain itself, and bear this much.
    losses = np.array([[parse_name(name)[0] in LOSSES] for name in names])
    low, high = np.where(losses, 0, centre / 1.5), np.where(losses, np.inf, centre * 1.5)
    return variants(chain, names, values.clip(low, high))
