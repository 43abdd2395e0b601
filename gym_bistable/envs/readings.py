"""What a reward function or an observation function is given, and how its answer is checked."""

import pkgutil
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.common.jit import compiled
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.dynamics.motion import is_interpreted
from gym_bistable.physics.dynamics.tracing import Code, traced
from gym_bistable.physics.equations import spring_force
from gym_bistable.physics.model import Handle, signature_of

# A reward or an observation: a built-in name, "module:name", or the function itself.
Choice = str | Callable[[Any], ArrayLike]


# A velocity counts for no more than the distance that it covers in this many control steps.
SWING_STEPS = 10.0


class Targets(NamedTuple):
    """Where B copies are to be brought. An array may have a single column that serves them all."""

    handle: Handle
    params: Floats  # (P, B) of each chain
    bits: Floats  # (n, B)
    shifts: Floats  # (S, B) how far loads hold the target from its wells; no rows without loads
    tolerances: Floats  # (2, B) on deformation (m) and on velocity (m/s)
    dt: Floats  # (B,) the control step (s)


class Readings:
    """The state of B copies of a chain, as an observation function receives it.

    Attributes:
        deformations: The extensions (m) of the springs, then of any other links, (B, links).
        velocities: The velocities (m/s) of the masses, (B, links).
        target: The bits to write, as 0 and 1, (B, n).
    """

    def __init__(self, states: Floats, targets: Targets) -> None:
        self._states = states.copy()
        self._targets = targets
        self._structure, self._rows = signature_of(targets.handle.dtype)
        self.deformations = self._states[: self._structure.size].T
        self.velocities = self._states[self._structure.size :].T
        self.target = targets.bits.copy().T

    @cached_property
    def offsets(self) -> Floats:
        """The distance from rest in the target, in tolerances: deformations, then velocities."""
        targets, links = self._targets, self._structure.size
        delta0, delta1 = self._well_distances
        offsets = self._states.copy()
        offsets[: len(delta0)] -= np.where(self.target.T > 0, delta1, -delta0)
        if len(targets.shifts):
            offsets -= targets.shifts
        offsets[:links] /= targets.tolerances[0]
        offsets[links:] /= targets.tolerances[1]
        return offsets.T

    @cached_property
    def spring_forces(self) -> Floats:
        """Each spring's elastic force (B, n), in a unit close to its switching force."""
        handle, params = self._targets.handle, self._targets.params
        if params.shape[1] == 1:
            params = params[:, 0]
        copies = self._states.shape[1]
        forces = np.empty((self._structure.cells, copies))
        if copies == 1 and is_interpreted.get():  # plain Python takes one chain's 1-D arrays
            _spring_forces_of_one(handle, 0, params, self._states[:, 0], forces[:, 0])
        else:
            _fill_spring_forces(handle, np.ascontiguousarray(params), self._states, forces)
        return forces.T

    @property
    def _balanced_offsets(self) -> Floats:
        """The offsets (S, B), with velocities scaled down where their tolerance is very tight.

        Otherwise a swing would look so far from the target that resting anywhere seemed better.
        """
        position_tolerance, velocity_tolerance = self._targets.tolerances
        travel = SWING_STEPS * self._targets.dt * velocity_tolerance
        balanced = self.offsets.T.copy()
        balanced[self._structure.size :] *= np.minimum(1.0, travel / position_tolerance)
        return balanced

    @property
    def _well_distances(self) -> tuple[Floats, Floats]:
        params = self._targets.params
        return params[self._rows["delta0"]], params[self._rows["delta1"]]

    @property
    def _well_spacing(self) -> Floats:
        """The mean distance from one well to the other, in tolerances, (B,) or (1,)."""
        delta0, delta1 = self._well_distances
        spacing = (delta0 + delta1).sum(axis=0) / len(delta0)
        return spacing / self._targets.tolerances[0]


class StepReadings(Readings):
    """The true state of B copies after a step, as a reward function receives it.

    Attributes:
        action: The action that was taken, clipped to [-1, 1], (B,).
        success: Whether the step wrote the target within limits, (B,).
        cost: 1 where the step broke a limit, and otherwise 0, (B,).
        reward: The built-in reward of the step, (B,).
    """

    def __init__(
        self,
        states: Floats,
        targets: Targets,
        *,
        action: Floats,
        success: NDArray[np.bool_],
        cost: Floats,
        reward: Floats,
    ) -> None:
        super().__init__(states, targets)
        self.action = action
        self.success = success
        self.cost = cost
        self.reward = reward


def _emit_spring_forces(code: Code, params: Any, states: Any, out: Any) -> None:
    system = code.system(params)
    forces = []
    for i, deformation in enumerate(code.load(states, system.structure.cells)):
        delta0, delta1 = system.p.delta0[i], system.p.delta1[i]
        # Halfway from the barrier to a well, a spring pulls with nearly its switching force.
        toward_one = spring_force(system, i, delta1 * 0.5)
        toward_zero = spring_force(system, i, delta0 * -0.5)
        middle = (toward_one + toward_zero) * 0.5
        per_unit = 2.0 / (toward_one - toward_zero)
        forces.append((spring_force(system, i, deformation) - middle) * per_unit)
    code.store(out, forces)


_spring_forces_of_one = traced(_emit_spring_forces, 1)


@compiled(allocates=False)
def _fill_spring_forces(handle: Handle, params: Floats, states: Floats, out: Floats) -> None:
    for j in range(out.shape[1]):
        _spring_forces_of_one(handle, j, params, states, out)


def check_choice(argument: str, choice: object, names: Mapping[str, object]) -> None:
    """Refuse a `reward` or an `observation` that names nothing. This imports no module."""
    if callable(choice) or (isinstance(choice, str) and (choice in names or ":" in choice)):
        return
    raise InputError(
        f"{argument} must be one of {', '.join(names)}, a function, or 'module:name', "
        f"not {choice!r}"
    )


def find_function(argument: str, choice: Choice, names: Mapping[str, Any]) -> Any:
    """Return the function that `choice` stands for, or None where the compiled step does it."""
    if not isinstance(choice, str):
        return choice
    if choice in names:
        return names[choice]
    try:
        function = pkgutil.resolve_name(choice)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"Cannot import the {argument} {choice!r}: {error}. Check the name, and that its "
            "module is installed or in a folder on PYTHONPATH."
        ) from error
    if not callable(function):
        raise InputError(f"The {argument} {choice!r} is not a function.")
    return function


def as_numbers(argument: str, answer: ArrayLike, dtype: type) -> NDArray[Any]:
    """Return a function's answer as a new array, whose rows are contiguous."""
    try:
        return np.array(answer, dtype=dtype, order="C")
    except (TypeError, ValueError):
        raise InputError(
            f"The {argument} function must return an array of numbers, "
            f"and this {type(answer).__name__} is not one."
        ) from None


def checked_answer(
    argument: str, answer: ArrayLike, shape: tuple[int, ...], dtype: type
) -> NDArray[Any]:
    """Return a function's answer as an array, or refuse a wrong shape, a NaN or an infinity."""
    numbers = as_numbers(argument, answer, dtype)
    if numbers.shape != shape:
        found = "None" if answer is None else f"the shape {numbers.shape}"
        raise InputError(
            f"The {argument} function must return the shape {shape}, with one row for each copy "
            f"of the environment. It returned {found}."
        )
    is_finite = np.isfinite(numbers)
    if not is_finite.all():
        place = tuple(np.argwhere(~is_finite)[0])
        raise InputError(
            f"The {argument} function returned {numbers[place]} for copy {place[0]}. "
            "Every number must be finite: a NaN or an infinity would ruin training."
        )
    return numbers
