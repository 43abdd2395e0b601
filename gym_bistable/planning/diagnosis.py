"""Why the planner found nothing: which one setting, if loosened, lets it write the transition."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.common.progress import Progress, silent
from gym_bistable.physics.chain import NUMERICAL, Chain
from gym_bistable.physics.statics.quasistatic import switching_fields
from gym_bistable.planning.planner import plan
from gym_bistable.planning.settings import MAX_HORIZON

_EFFORT = 0.1


@dataclass(frozen=True)
class Remedy:
    """With the setting `key` changed as `change` says, the planner writes it in `steps`."""

    key: str
    change: str
    steps: int

    def __str__(self) -> str:
        return f"With {self.change}, the planner writes it in {self.steps} steps."


def find_remedy(
    chain: Chain, start: str, target: str, seed: int = 0, progress: Progress = silent
) -> Remedy | None:
    """Tries more steps first, and then each limit in turn, the likeliest first."""
    trials = list(_loosened(chain.pinned()))
    for done, (key, change, settings) in enumerate(trials):
        progress(done, len(trials), f"would it work with {change}?")
        try:
            protocol = plan(chain.pinned().replace(**settings), start, target, seed, _EFFORT)
        except InputError:  # the loosened chain is past what can be integrated
            continue
        if protocol.holds:
            change = f"--max-steps {_with_room(protocol.steps)}" if key == "max_steps" else change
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
    if chain.structure.floats:
        design = "more damping, or cells whose switching commands lie further apart (see `graph`)"
    return (
        f"give the design {design}, lower --spread if your parts are more exact, "
        "or search with more --effort"
    )


def _with_room(steps: int) -> int:
    """A search that is held to just those steps might not find them again."""
    return min(MAX_HORIZON, 10 * math.ceil(0.125 * steps))


def weakness(chain: Chain, start: str, target: str) -> str | None:
    """Says so if the drive is plainly weak beside a spring that must flip."""
    flips = [(i, int(b)) for i, (a, b) in enumerate(zip(start, target, strict=True)) if a != b]
    fields = switching_fields(chain)
    needed, cell = max(((abs(fields[i, bit]), i) for i, bit in flips), default=(0, 0))
    if chain.scales.drive_force >= needed:
        return None
    key = chain.model.drive.key
    return (
        f"The drive is weak: {key} gives a mass {chain.scales.drive_force:.3g} N, "
        f"and spring {cell + 1} switches at {needed:.3g} N."
    )


def _loosened(chain: Chain) -> Iterator[tuple[str, str, dict[str, Any]]]:
    if chain.max_steps < MAX_HORIZON:
        steps = min(MAX_HORIZON, (4 if chain.structure.limits else 2) * chain.max_steps)
        yield "max_steps", f"max_steps = {steps}", {"max_steps": steps}
    switching = max(abs(part.switching_fields).max() for part in chain.parts)
    factor = max(2.0, 4 * switching / chain.scales.drive_force)
    key, stronger = chain.model.drive.key, float(f"{factor * chain.max_command:.2g}")
    drive = [(key, f"{key} = {stronger:g}", {key: stronger})]
    yield from drive if factor > 4 else ()
    for key in ("max_jerk", "max_speed"):
        if faster := 2 * (getattr(chain, key) or 0):
            yield key, f"{key} = {faster:g}", {key: faster}
    if chain.travel:
        wider = np.add(chain.travel, np.ptp(chain.travel) * np.array([-0.5, 0.5]))
        yield "travel", f"travel = [{wider[0]:g}, {wider[1]:g}]", {"travel": wider}
    if chain.no_crossing:
        yield "no_crossing", "no_crossing = false", {"no_crossing": False}
    for key in ("max_load", "coupling_stroke", "stroke"):
        if settings := _twice_the_room(chain, key):
            yield key, f"twice the {key}" + " past the wells" * (key == "stroke"), settings
    yield from drive if factor <= 4 else ()


def _twice_the_room(chain: Chain, key: str) -> dict[str, Any]:
    """Empty where no cell has that limit."""
    cells = list(chain.as_cells)
    changed = False
    for i, part in enumerate(chain.parts):
        wider: Any = 2 * np.array(getattr(part, key))
        if key == "stroke":
            wider += part.law.barrier - np.array(part.law.wells)
        if np.isfinite(wider).any() and (key != "stroke" or cells[i].stroke or chain.stroke):
            cells[i], changed = dataclasses.replace(cells[i], **{key: wider.tolist()}), True
    return {"cells": cells, **{name: getattr(chain, name) for name in NUMERICAL}} if changed else {}
