"""One control step as a torch function, with the simulator's own exact derivatives."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from gym_bistable.common.errors import InputError
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain, check_chain
from gym_bistable.physics.dynamics.motion import jacobians, step_from_each


def differentiable_step(chain: Chain) -> Callable[[Tensor, Tensor], Tensor]:
    """Return one step of an environment as a function that torch can differentiate.

    First derivatives are exact, in reverse and in forward mode. The transforms of `torch.func`
    work, such as `grad`, `jacrev`, `jacfwd` and `vmap`. A second derivative raises
    `NotImplementedError`.

    Args:
        chain: The chain to simulate.

    Returns:
        A function from states (B, S) and actions (B, 1) to the next states (B, S). A state is an
        environment's `deformations` (m), then its `velocities` (m/s). The function computes in
        float64 on the CPU, and its result has the type and the device of the states. It raises
        `InputError` for a wrong shape, a state that is not finite, or an action that is NaN.
    """
    check_chain(chain)
    state_size = 2 * chain.structure.size
    max_speed = chain.model.drive.max_speed

    def step(states: Tensor, actions: Tensor) -> Tensor:
        _check_arguments(states, actions, state_size)
        commands = actions.to(states).clamp(-1, 1) * chain.max_command
        if np.isfinite(max_speed):  # a stage stops accelerating there, as in `clip_to_max_speed`
            speeds = states[:, -1:]
            lowest = (-max_speed - speeds) / chain.dt
            highest = (max_speed - speeds) / chain.dt
            commands = commands.clamp(lowest, highest)
        next_states: Tensor = _Step.apply(_float64_copy(states), _float64_copy(commands), chain)
        return next_states.to(states.dtype).to(states.device)

    return step


def _check_arguments(states: Tensor, actions: Tensor, state_size: int) -> None:
    for name, value in (("states", states), ("actions", actions)):
        if not isinstance(value, Tensor):
            raise InputError(f"{name} must be a torch tensor, not a {type(value).__name__}")
    if states.shape[1:] != (state_size,) or actions.shape != (len(states), 1):
        raise InputError(
            f"states must be (B, {state_size}) and actions (B, 1), "
            f"not {tuple(states.shape)} and {tuple(actions.shape)}"
        )
    if not states.is_floating_point():
        raise InputError(f"states must be finite floats, not {states.dtype}")


def _float64_copy(tensor: Tensor) -> Tensor:
    """Copy, so that the caller may overwrite a state before the backward pass."""
    return tensor.cpu().to(torch.float64, copy=True)


def _points(states: Tensor, commands: Tensor) -> Floats:
    """Return the simulator's input (B, S + 1): each state, followed by its command."""
    return np.hstack([states.numpy(force=True), commands.numpy(force=True)])


class _RowwiseFunction(torch.autograd.Function):
    """A function of states (B, S), commands (B, 1) and a chain, which treats each row alone."""

    @classmethod
    def vmap(
        cls,
        info: Any,
        in_dims: tuple[int | None, ...],
        states: Tensor,
        commands: Tensor,
        chain: Chain,
    ) -> tuple[Tensor, int]:
        """Fold the mapped axis into the rows."""
        states = _mapped_axis_first(states, in_dims[0], info.batch_size)
        commands = _mapped_axis_first(commands, in_dims[1], info.batch_size)
        rows = cls.apply(states.flatten(0, 1), commands.flatten(0, 1), chain)
        return rows.unflatten(0, states.shape[:2]), 0


def _mapped_axis_first(tensor: Tensor, axis: int | None, length: int) -> Tensor:
    if axis is None:
        return tensor.expand(length, *tensor.shape)
    return tensor.movedim(axis, 0)


class _Step(_RowwiseFunction):
    """The next states (B, S)."""

    @staticmethod
    def forward(states: Tensor, commands: Tensor, chain: Chain) -> Tensor:
        # Values are checked here, because under `vmap` no earlier code can branch on them.
        points = _points(states, commands)
        if not np.isfinite(points).all():
            raise InputError("states must be finite floats, and no action may be NaN")
        next_states, _ = step_from_each(chain, points, chain.rk4_substeps)
        furthest = np.abs(next_states[:, : chain.n]).max(initial=0)
        if not furthest < chain.resolved_deformation:
            raise chain.unresolved()
        return torch.from_numpy(next_states.copy(order="C"))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        states, commands, ctx.chain = inputs
        ctx.save_for_backward(states, commands)
        ctx.save_for_forward(states, commands)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        # In torch's own operations, since `functional.jvp` differentiates this by `gradient`.
        jacobian = _Jacobian.apply(*ctx.saved_tensors, ctx.chain)
        by_states = (jacobian[:, :, :-1] * gradient[:, :, None]).sum(dim=1)
        by_commands = (jacobian[:, :, -1:] * gradient[:, :, None]).sum(dim=1)
        return by_states, by_commands, None

    @staticmethod
    def jvp(ctx: Any, state_tangent: Tensor, command_tangent: Tensor, _: None) -> Tensor:
        jacobian = _Jacobian.apply(*ctx.saved_tensors, ctx.chain)
        tangent = torch.cat([state_tangent, command_tangent], dim=1)
        product: Tensor = (jacobian * tangent[:, None, :]).sum(dim=2)
        return product


class _Jacobian(_RowwiseFunction):
    """The derivatives (B, S, S + 1) of the next states. As a constant, its own would be zero."""

    @staticmethod
    def forward(states: Tensor, commands: Tensor, chain: Chain) -> Tensor:
        derivatives = jacobians(chain, _points(states, commands), chain.rk4_substeps)
        of_states = derivatives[:, : states.shape[1]]  # the later rows are those of the limits
        return torch.from_numpy(of_states.copy(order="C"))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """Save nothing, since there is no derivative to compute."""

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> NoReturn:
        _refuse_second_derivative()

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> NoReturn:
        _refuse_second_derivative()


def _refuse_second_derivative() -> NoReturn:
    raise NotImplementedError(
        "differentiable_step has first derivatives only. For curvature, use the Gauss-Newton "
        "product of its Jacobians, or finite differences of its gradient."
    )
