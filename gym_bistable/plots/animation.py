"""A GIF of the moving chain."""

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from gym_bistable.files.guard import PICTURE, check_output
from gym_bistable.files.text import PathLike, atomic
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.limits import between_steps
from gym_bistable.physics.dynamics.motion import at_rest
from gym_bistable.plots.scene import Scene
from gym_bistable.plots.style import spaced_indices

_MAX_FRAMES = 400

# How long each frame is shown.
_FIRST_FRAME_MS = 700
_FRAME_MS = 100
_LAST_FRAME_MS = 1500


def save_gif(
    chain: Chain, times: Floats, commands: ArrayLike, states: Floats, target: str, path: PathLike
) -> None:
    """Save the motion as a GIF of ten frames a second, which pauses at both ends."""
    first, *others = _draw_frames(chain, times, commands, states, target)
    durations: int | list[int] = _LAST_FRAME_MS
    if others:
        middle = [_FRAME_MS] * (len(others) - 1)
        durations = [_FIRST_FRAME_MS, *middle, _LAST_FRAME_MS]
    check_output(path, PICTURE)
    with atomic(path) as partial:
        first.save(partial, "GIF", save_all=True, append_images=others, duration=durations, loop=0)


def _draw_frames(
    chain: Chain, times: Floats, commands: ArrayLike, states: Floats, target: str
) -> list[Image.Image]:
    """Draw a frame for each control step, or for `_MAX_FRAMES` evenly spaced steps."""
    scene = Scene(chain)
    scene.crop(np.vstack([states, at_rest(chain, target)]))
    command_at_step = np.append(commands, 0.0)

    # A frame is given every substep since the frame before, so that no broken limit is missed.
    substep_times, substep_states = between_steps(chain, states[0], commands, np.diff(times))
    steps = spaced_indices(len(times), _MAX_FRAMES)
    substeps = np.interp(times[steps] - times[0], substep_times, range(len(substep_states)))
    nearest_substeps = substeps.round().astype(int)

    frames = []
    first_unseen = 0
    for step, substep in zip(steps, nearest_substeps, strict=True):
        recent_states = substep_states[min(first_unseen, substep) : substep + 1]
        pixels = scene.frame(recent_states, target, command_at_step[step], times.item(step))
        frames.append(Image.fromarray(pixels))
        first_unseen = substep + 1
    return frames
