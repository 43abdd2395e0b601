"""A continuous ladder of damping: a chain's losses begin higher, and fall to their own values."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from gym_bistable.common.errors import InputError, real
from gym_bistable.physics.chain import Chain

LOSSES = ("eta", "dashpot", "coupling_dashpot")

# For each loss, its value (kg/s) in all cells, or a list with one value for each cell.
Losses = Mapping[str, float | Sequence[float]]

WELL_DAMPED = 0.5  # in natural dampings: a chain with this much damping needs no ramp


def initial_losses(chain: Chain) -> Losses:
    """Choose the losses with which training on `chain` begins.

    A lightly damped chain is raised to its natural damping: by its dashpots if it has any, and
    otherwise by its drag. A well damped chain is left alone.
    """
    drag = float(np.mean(cell_values(chain, "eta")))
    dashpot = float(np.mean(cell_values(chain, "dashpot")))
    if drag + dashpot >= WELL_DAMPED * chain.natural_damping:
        return {}
    if not dashpot:
        return {"eta": chain.natural_damping}
    factor = (chain.natural_damping - drag) / dashpot
    return {
        name: [factor * value for value in cell_values(chain, name)]
        for name in ("dashpot", "coupling_dashpot")
        if any(cell_values(chain, name))
    }


def check_losses(losses: object) -> Losses:
    """Return a user's `ramp_from` as plain numbers, or refuse it."""
    if not isinstance(losses, Mapping):
        raise InputError(f"ramp_from gives losses their values, as {{'eta': 2.0}}, not {losses!r}")
    checked: dict[str, float | list[float]] = {}
    for name, given in losses.items():
        if name not in LOSSES:
            raise InputError(f"ramp_from takes {', '.join(LOSSES)}, not {name!r}")
        label = f"ramp_from's {name}"
        if isinstance(given, list | tuple | np.ndarray):
            checked[name] = [real(label, value, zero_ok=True) for value in given]
        else:
            checked[name] = real(label, given, zero_ok=True)
    return checked


def cell_values(chain: Chain, name: str) -> list[float]:
    """Return each cell's value of a loss (kg/s)."""
    return [getattr(part, name) for part in chain.parts]


def ramped(chain: Chain, initial: Losses, remaining: float) -> Chain:
    """Return `chain` with its losses raised, while the share `remaining` of the ramp lies ahead.

    At 1 each cell has its `initial` loss, unless its own is higher. At 0 this is `chain` itself.
    """
    if remaining <= 0:
        return chain
    for name, given in initial.items():
        starts = list(given) if isinstance(given, Sequence) else [given] * chain.n
        if len(starts) != chain.n:
            raise InputError(
                f"ramp_from has {len(starts)} values of {name}, and the chain has {chain.n} cells"
            )
        pairs = zip(starts, cell_values(chain, name), strict=True)
        values = [_on_the_way(start, own, remaining) for start, own in pairs]
        chain = _with_loss(chain, name, values)
    return chain


def _on_the_way(start: float, own: float, remaining: float) -> float:
    if start <= own:
        return own
    if own == 0:  # which no geometric sequence reaches
        return start * remaining**2
    return float(own * (start / own) ** remaining)


def _with_loss(chain: Chain, name: str, values: Sequence[float]) -> Chain:
    """Return `chain` with these values in its cells, and with the same step and success rule."""
    if values == cell_values(chain, name):
        return chain
    if len(set(values)) == 1:
        changed = chain.pinned().replace(**{name: values[0]})
    else:
        pairs = zip(chain.as_cells, values, strict=True)
        cells = [dataclasses.replace(cell, **{name: value}) for cell, value in pairs]  # type: ignore[arg-type]
        changed = chain.pinned().replace(cells=cells)
    if changed.structure != chain.structure:
        raise InputError(f"this chain has no {name} to raise: give ramp_from another loss")
    return changed
