"""What a user should know beside a result: what was chosen for them, and what to do next."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gym_bistable.physics.chain import Chain

if TYPE_CHECKING:
    from gym_bistable.api.controller import Controller
    from gym_bistable.common.progress import Progress
    from gym_bistable.control.protocol import Protocol
    from gym_bistable.physics.arithmetic import Floats

_UNITS = {"dt": " s", "position_tolerance": " m", "velocity_tolerance": " m/s", "hold_time": " s"}
_CROSSED = (
    "the masses pass through each other at {}. To forbid that, set no_crossing = true in a chain "
    "file, and allow more max_steps."
)
_GUESSED = "the curve of {} is used where it was not measured, and is a guess."
_LONG_PROTOCOL = 2  # how many times the usual duration a chain's longer protocols take


def chosen(chain: Chain) -> list[str]:
    """Return a line that names the settings which were chosen to suit the chain, if any were."""
    values = [f"{key} = {getattr(chain, key):g}{_UNITS.get(key, '')}" for key in chain.chosen]
    if values and chain.substeps is None:
        values.append(f"substeps = {chain.rk4_substeps}")
    return [f"Chosen for this rig: {', '.join(values)}."] if values else []


def cautions(chain: Chain, motions: Sequence["Floats"], of: str = "") -> list[str]:
    """Return notes on masses that cross, and on curves that are used where they are a guess.

    `motions` are states at every substep. `of` names them, where there are several.
    """
    from gym_bistable.physics.dynamics.limits import crossed_springs, springs_past_measurements

    lines = []
    for find_springs, text in ((crossed_springs, _CROSSED), (springs_past_measurements, _GUESSED)):
        springs_of_motions = [find_springs(chain, states) for states in motions]
        affected = [springs for springs in springs_of_motions if springs]
        if not affected:
            continue
        numbers = sorted(set().union(*affected))
        noun = "spring" if len(numbers) == 1 else "springs"
        names = f"{noun} {', '.join(map(str, numbers))}"
        share = f"in {len(affected):,} of {len(motions):,} {of}, " if of else ""
        lines.append(f"Note: {share}{text.format(names)}")
    return lines


def unsafe(controller: "Controller", survival: float) -> str | None:
    """Return a warning if a waveform survives too few trials."""
    from gym_bistable.control.bench import SAFE

    if survival >= SAFE:
        return None
    remedy = "use --method sturdy"
    if controller.method == "sturdy":
        from gym_bistable.planning.diagnosis import advice_on_survival

        remedy = advice_on_survival(controller.chain)
    return f"Warning: this waveform may fail, or break a limit: {remedy}."


def output_range(files: Sequence[str | Path], scale: str | None, chain: Chain) -> list[str]:
    """Return a line with the range of the saved waveforms, if they are in an instrument's unit."""
    from gym_bistable.control.protocol_file import checked_scale, read_protocol

    meaning = checked_scale(scale, chain)
    if not (files and meaning.device_unit):
        return []
    extremes = []
    for file in files:
        table = read_protocol(file, chain.drive, scale=scale)
        outputs = table.values[meaning.signal] / meaning.size
        extremes += [outputs.min(), outputs.max()]
    span = f"{min(extremes):z.3g} to {max(extremes):z.3g} {meaning.device_unit}"
    return [f"Your instrument must cover {span}."]


def too_few_steps(chain: Chain) -> str | None:
    """Return advice if `max_steps` leaves too little time for the chain's longer protocols."""
    usual_steps = chain.scales.usual_steps(chain.dt)
    if chain.max_steps >= _LONG_PROTOCOL * usual_steps:
        return None
    enough = 100 * math.ceil(_LONG_PROTOCOL * usual_steps / 100)
    return f"This chain needs more than {chain.max_steps} steps. Try --max-steps {enough}."


def advice(controller: "Controller", failed: "Protocol", progress: "Progress") -> str:
    """Return what to do about a miss. For a planner, that takes more plans, with looser limits."""
    if failed.method == "agent":
        usual_advice = "Try --method planner, or train an agent on this chain."
        return too_few_steps(controller.chain) or usual_advice
    from gym_bistable.planning.diagnosis import find_remedy, weakness

    chain, ends = controller.chain, (failed.start, failed.target)
    if controller.time_limit:
        return "Allow a longer --time-limit, or none, to learn what would help."
    remedy = find_remedy(chain, *ends, controller.seed, progress)
    sentences = [
        weakness(chain, *ends),
        str(remedy) if remedy else _without_a_remedy(chain),
        f"Or search with --effort {4 * controller.effort:g}.",
    ]
    return " ".join(filter(None, sentences))


def _without_a_remedy(chain: Chain) -> str:
    """Return advice for a transition that no single looser setting made writable."""
    key = "dashpot" if any(part.dashpot > part.eta for part in chain.parts) else "eta"
    damping = np.mean([getattr(part, key) for part in chain.parts])
    return (
        f"No one change of max_steps (now {chain.max_steps}), {chain.model.drive.key} or a limit "
        f"was enough. In a chain file, raise several, or dt ({chain.dt:g} s), or bring {key} "
        f"({damping:g}) nearer {chain.natural_damping:.2g} kg/s."
    )
