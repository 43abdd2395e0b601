"""Chains that differ from one chain in named parameters, as columns for the kernels."""

from collections.abc import Sequence

import numpy as np

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.model import rows, servo_terms, slip
from gym_bistable.physics.uncertainty import parse_name

LOSSES = ("eta", "dashpot", "coupling_dashpot", "friction")  # which may be zero

_SWEEPS = 6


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
        params[at["slip"]] = slip(slowing, chain.frequency)
    if chain.lag:
        for name, value in servo_terms(lag, ratio).items():
            params[at[name]] = value
    return params


def drawn(chain: Chain, count: int, generator: np.random.Generator) -> Floats:
    """The `params` (P, count) of chains drawn from `chain.errors`."""
    if chain.errors is None:
        return variants(chain, [], np.empty((0, count)))
    names = chain.errors.names
    centre = values_of(chain, names)[:, None]
    # No loss is negative. The rest stay near enough for the chain's own substeps.
    losses = np.array([[parse_name(name)[0] in LOSSES] for name in names])
    room = np.where(centre > 0, centre / 3, np.inf)
    low, high = np.where(losses, -centre, -room), np.where(losses, np.inf, room)
    errors = _truncated_normal(chain.errors.root, low, high, count, generator)
    return variants(chain, names, centre + errors)


def _truncated_normal(
    root: Floats, low: Floats, high: Floats, count: int, generator: np.random.Generator
) -> Floats:
    """Draws of `root z` between bounds that include 0, by Gibbs's sampler on the normal `z`.

    Clipping would not do: where records fix only the sum of two losses, it would change that sum.
    """
    from scipy.special import ndtr, ndtri

    z, x = np.zeros((2, len(root), count))
    for j in [*range(len(root))] * _SWEEPS:
        moved = np.flatnonzero(root[:, j])
        column = root[moved, j, None]
        ends = z[j] + (np.array([low, high])[:, moved] - x[moved]) / column
        least, most = ends.min(axis=0).max(axis=0), ends.max(axis=0).min(axis=0)
        share = ndtr(least) + (ndtr(most) - ndtr(least)) * generator.random(count)
        new = ndtri(share).clip(least, most)
        x[moved] += column * (new - z[j])
        z[j] = new
    return x.clip(low, high)
