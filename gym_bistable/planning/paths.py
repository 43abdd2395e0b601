"""Paths, and first guesses of them.

A path of T steps is an array (S + 1, T + 1). Column `t` has the S numbers of the state at step `t`,
and then the action, which lies in [-1, 1]. The last action is 0. In a guess, the states need not
follow from the actions.
"""

from itertools import pairwise

import numpy as np

from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import at_rest
from gym_bistable.physics.states import flips
from gym_bistable.planning import settings

Path = Floats

_SMOOTH_PATH_KNOTS = 8  # random values, between which the actions of a smooth path are interpolated
_DRAWN_STOPS = 100  # random states, among which `stops` chooses


def path_of(states: Floats, actions: Floats) -> Path:
    """Return the path with these states (T + 1, S) and actions (T,)."""
    return np.vstack([states.T, np.append(actions, 0.0)])


def actions_of(path: Path) -> Floats:
    """Return a copy of the path's actions (T,)."""
    return path[-1, :-1].copy()


def steps_of(path: Path) -> int:
    """Return the path's number of steps, T."""
    return path.shape[1] - 1


def resampled(actions: Floats, steps: int) -> Floats:
    """Interpolate `actions` linearly to the same shape over another number of steps."""
    old_midpoints = (np.arange(len(actions)) + 0.5) / len(actions)
    new_midpoints = (np.arange(steps) + 0.5) / steps
    return np.interp(new_midpoints, old_midpoints, actions)


def stretched(path: Path, steps: int) -> Path:
    """Return the same motion, played faster or slower so that it takes `steps` steps."""
    old_steps = steps_of(path)
    old_times = np.arange(old_steps + 1)
    new_times = np.linspace(0, old_steps, steps + 1)
    states = np.array([np.interp(new_times, old_times, row) for row in path[:-1]])
    velocities = states[len(states) // 2 :]
    velocities *= old_steps / steps
    return path_of(states.T, resampled(actions_of(path), steps))


def random_actions(chain: Chain, steps: int, random: np.random.Generator) -> Floats:
    """Draw actions (T,) that vary slowly, as a first guess for single shooting."""
    kind = "short" if chain.n <= settings.SHORT_CHAIN else "long"
    strength = random.choice(settings.STRENGTHS[kind])
    n_knots = random.integers(3, 4 + 2 * chain.n)  # a longer chain needs more swings
    knots = random.normal(0, strength, n_knots)
    return np.clip(resampled(knots, steps), -1, 1)


def smooth_path(
    chain: Chain, start: str, target: str, steps: int, random: np.random.Generator
) -> Path:
    """Draw a first guess for multiple shooting, with gliding springs and weak random actions."""
    coordinates = _gliding_coordinates(chain, start, target, steps, random)
    rates = np.gradient(coordinates, chain.dt, axis=1)
    velocities = chain.structure.places @ rates
    velocities[:, 0] = 0.0  # the chain starts at rest
    states = np.vstack([coordinates, velocities]).T

    strength = random.choice(settings.STRENGTHS["path"])
    strength *= min(1, chain.scales.usual_force / chain.scales.drive_force)
    knots = random.normal(0, strength, _SMOOTH_PATH_KNOTS)
    return path_of(states, np.clip(resampled(knots, steps), -1, 1))


def _gliding_coordinates(
    chain: Chain, start: str, target: str, steps: int, random: np.random.Generator
) -> Floats:
    """Draw coordinates (S / 2, T + 1) in which each spring ends in its target's well.

    A glide from one well to the other is half a period of a cosine. A spring may also make an
    excursion, which is two more glides.
    """
    clock = np.linspace(0, 1, steps + 1)
    at_start = at_rest(chain, start)[: chain.structure.size]
    coordinates = np.tile(at_start[:, None], steps + 1)
    excursion_chance = random.choice(settings.EXCURSIONS)
    for i, part in enumerate(chain.parts):
        n_glides = 0 if start[i] == target[i] else 1
        if random.random() < excursion_chance:
            n_glides += 2
        wait_before = random.random()
        durations = random.uniform(1, 2, n_glides)
        wait_after = random.random()
        times = np.cumsum([wait_before, *durations, wait_after])
        boundaries = times[:-1] / times[-1]  # of the glides, on the clock

        distance = part.spacing if start[i] == "0" else -part.spacing
        for begin, end in pairwise(boundaries):
            phase = np.pi * np.clip((clock - begin) / (end - begin), 0, 1)
            coordinates[i] += distance * (1 - np.cos(phase)) / 2
            distance = -distance
    return coordinates


def stops(chain: Chain, start: str, target: str, random: np.random.Generator) -> list[str]:
    """Return a few states to pass through: of a random sample, those that add the fewest flips."""
    drawn_bits = random.choice(["0", "1"], (_DRAWN_STOPS, chain.n))
    others = {"".join(bits) for bits in drawn_bits} - {start, target}
    existing = [state for state in others if chain.model.exist([state])[0]]
    existing.sort(key=lambda stop: (flips(start, stop, target), stop))
    return existing[: settings.STOPS]


def joined(first: Path, second: Path) -> Path:
    """Return one path after the other. The second must begin where the first ends."""
    return np.hstack([first[:, :-1], second])
