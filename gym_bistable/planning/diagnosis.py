"""Why the planner found nothing: which one setting, if loosened, lets it write the transition."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.common.progress import Progress, silent
from gym_bistable.physics.chain import TASK_SETTINGS, Chain
from gym_bistable.physics.statics.quasistatic import switching_fields
from gym_bistable.planning.planner import plan
from gym_bistable.planning.settings import MAX_HORIZON

_EFFORT = 0.1
_WEAK_DRIVE = 4  # a drive that needs a larger factor than this is the likeliest limit


@dataclass(frozen=True)
class Remedy:
    """With the setting `key` changed as `change` says, the planner writes it in `steps`."""

    key: str
    change: str
    steps: int

    def __str__(self) -> str:
        return f"With {self.change}, the planner writes it in {self.steps} steps."


class _Loosening(NamedTuple):
    """One setting to loosen: its key, the change in words, and the arguments of `Chain.replace`."""

    key: str
    change: str
    settings: dict[str, Any]


def find_remedy(
    chain: Chain, start: str, target: str, seed: int = 0, progress: Progress = silent
) -> Remedy | None:
    """Return the first single change with which the planner succeeds, or None."""
    loosenings = list(_loosenings(chain.pinned()))
    for done, (key, change, settings) in enumerate(loosenings):
        progress(done, len(loosenings), f"would it work with {change}?")
        try:
            protocol = plan(chain.pinned().replace(**settings), start, target, seed, _EFFORT)
        except InputError:  # the loosened chain is past what can be integrated
            continue
        if protocol.holds:
            if key == "max_steps":
                change = f"--max-steps {_with_room(protocol.steps)}"
            return Remedy(key, change, protocol.steps)
    return None


def advice_on_survival(chain: Chain) -> str:
    """Return what would help a robust plan that survives too few trials, as the end of a sentence.

    Only a chain with measured curves or a fit is known to stand for a rig that can be recorded.
    """
    if chain.errors or any(cell.curve for cell in chain.cells or ()):
        return (
            "`fit` the chain to records of easier transitions, which narrows its errors, "
            "or search with more --effort"
        )
    design = "more damping"
    if chain.structure.is_ungrounded:
        design = "more damping, or cells whose switching commands lie further apart (see `graph`)"
    return (
        f"give the design {design}, lower --spread if your parts are more exact, "
        "or search with more --effort"
    )


def _with_room(steps: int) -> int:
    """Add a quarter and round up to tens, since a search with no spare steps might fail."""
    return min(MAX_HORIZON, 10 * math.ceil(0.125 * steps))


def weakness(chain: Chain, start: str, target: str) -> str | None:
    """Return a sentence if the drive is too weak for a spring that must flip, or else None."""
    fields = switching_fields(chain)
    forces_and_cells = []
    for cell, (old_bit, new_bit) in enumerate(zip(start, target, strict=True)):
        if old_bit != new_bit:
            forces_and_cells.append((abs(fields[cell, int(new_bit)]), cell))
    needed, cell = max(forces_and_cells, default=(0, 0))
    if chain.scales.drive_force >= needed:
        return None
    key = chain.model.drive.key
    return (
        f"The drive is weak: {key} gives a mass {chain.scales.drive_force:.3g} N, "
        f"and spring {cell + 1} switches at {needed:.3g} N."
    )


def _loosenings(chain: Chain) -> Iterator[_Loosening]:
    """Yield more steps first, and then a change of each limit, the likeliest first."""
    if chain.max_steps < MAX_HORIZON:
        steps_factor = 4 if chain.structure.limits else 2
        steps = min(MAX_HORIZON, steps_factor * chain.max_steps)
        yield _Loosening("max_steps", f"max_steps = {steps}", {"max_steps": steps})

    switching_force = max(abs(part.switching_fields).max() for part in chain.parts)
    drive_factor = max(2.0, 4 * switching_force / chain.scales.drive_force)
    drive_key = chain.model.drive.key
    stronger = float(f"{drive_factor * chain.max_command:.2g}")
    stronger_drive = _Loosening(drive_key, f"{drive_key} = {stronger:g}", {drive_key: stronger})
    if drive_factor > _WEAK_DRIVE:
        yield stronger_drive
    yield from _loosened_limits(chain)
    if drive_factor <= _WEAK_DRIVE:
        yield stronger_drive


def _loosened_limits(chain: Chain) -> Iterator[_Loosening]:
    """Yield each limit of the stage and of the cells that is set, doubled or lifted."""
    for key in ("max_jerk", "max_speed"):
        if limit := getattr(chain, key):
            yield _Loosening(key, f"{key} = {2 * limit:g}", {key: 2 * limit})
    if chain.travel:
        wider = np.add(chain.travel, np.ptp(chain.travel) * np.array([-0.5, 0.5]))
        yield _Loosening("travel", f"travel = [{wider[0]:g}, {wider[1]:g}]", {"travel": wider})
    if chain.no_crossing:
        yield _Loosening("no_crossing", "no_crossing = false", {"no_crossing": False})
    for key in ("max_load", "coupling_stroke", "stroke"):
        if settings := _twice_the_room(chain, key):
            change = "twice the stroke past the wells" if key == "stroke" else f"twice the {key}"
            yield _Loosening(key, change, settings)


def _twice_the_room(chain: Chain, key: str) -> dict[str, Any]:
    """Return the settings that double each cell's limit `key`, or none if no cell has it."""
    cells = list(chain.as_cells)
    changed = False
    for i, part in enumerate(chain.parts):
        wider: Any = 2 * np.array(getattr(part, key))
        if key == "stroke":
            if not (cells[i].stroke or chain.stroke):
                continue
            wider += part.law.barrier - np.array(part.law.wells)
        if np.isfinite(wider).any():
            cells[i] = dataclasses.replace(cells[i], **{key: wider.tolist()})
            changed = True
    if not changed:
        return {}
    numerical_settings = {name: getattr(chain, name) for name in TASK_SETTINGS}
    return {"cells": cells, **numerical_settings}
