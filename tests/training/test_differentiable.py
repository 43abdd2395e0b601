"""The differentiable step gives torch exact first derivatives."""

import gymnasium
import numpy as np
import pytest
import torch
from torch.autograd import functional

from gym_bistable import Chain, InputError
from gym_bistable.training import differentiable_step


@pytest.mark.parametrize("name", ["BistableChain-v0", "BistableShells-v1", "BistableTable-v0"])
def test_the_differentiable_step_is_the_environments_with_exact_gradients(name):
    env = gymnasium.make(name).unwrapped
    env.reset(options={"start": "010", "target": "101"})
    step, states = differentiable_step(env.chain), [np.r_[env.deformations, env.velocities]]
    actions = [0.3, -0.5, 1.7, *[0.85] * 9, -0.2]  # up to a stage's top speed
    for action in actions:
        env.step(action)
        states.append(np.r_[env.deformations, env.velocities])
    given = torch.tensor(np.array(states[:-1])), torch.tensor(actions, dtype=float)[:, None]
    np.testing.assert_allclose(step(*given), states[1:], atol=1e-12)
    assert step(*(x.float() for x in given)).dtype == torch.float32
    assert torch.autograd.gradcheck(step, [x.requires_grad_() for x in given], eps=1e-8, atol=1e-4)
    with pytest.raises(InputError, match="states must be"):
        step(given[0][:, 1:], given[1])


def two_steps(states, actions):
    step = differentiable_step(Chain())
    return step(step(states, actions), actions.square())


def some_points():
    generator = torch.Generator().manual_seed(0)
    numbers = torch.rand(2, 7, generator=generator, dtype=float) - 0.5
    return 0.1 * numbers[:, :6], numbers[:, 6:]


def test_every_way_to_a_first_derivative_agrees_with_finite_differences():
    points = some_points()
    tangents = tuple(x.cos() for x in points)
    ahead, behind = (
        two_steps(*(x + h * tangent for x, tangent in zip(points, tangents, strict=True)))
        for h in (1e-7, -1e-7)
    )
    expected = (ahead - behind) / 2e-7
    assert expected.abs().min() > 1e-3

    products = [jvp(two_steps, points, tangents)[1] for jvp in (functional.jvp, torch.func.jvp)]
    for jacobians in (
        functional.jacobian(two_steps, points, vectorize=True),
        torch.func.jacrev(two_steps, (0, 1))(*points),
        torch.func.jacfwd(two_steps, (0, 1))(*points),
    ):
        products.append(sum(map(torch.tensordot, jacobians, tangents)))
    for product in products:
        np.testing.assert_allclose(product, expected, atol=1e-6)


def test_vmap_and_grad_work_and_give_contiguous_results():
    states, actions = some_points()
    several = torch.stack([states, -states, 0.5 * states], dim=1)
    mapped = torch.func.vmap(two_steps, in_dims=(1, None))(several, actions)
    np.testing.assert_allclose(mapped[1], two_steps(-states, actions), atol=1e-14)

    gradient = torch.func.grad(lambda x: two_steps(x, actions).sum())
    gradients = torch.func.vmap(gradient, in_dims=1)(several)
    np.testing.assert_allclose(gradients[1], gradient(-states), atol=1e-14)
    assert all(x.is_contiguous() for x in (two_steps(states, actions), mapped, gradient(states)))


@pytest.mark.parametrize(
    "second_derivative",
    [
        functional.hessian,
        lambda f, x: functional.hvp(f, x, x),
        lambda f, x: functional.vhp(f, x, x),
        lambda f, x: torch.func.hessian(f)(x),
        lambda f, x: torch.func.jacrev(torch.func.grad(f))(x),
        lambda f, x: torch.func.jacrev(torch.func.jacfwd(f))(x),
        lambda f, x: torch.func.jacfwd(torch.func.jacfwd(f))(x),
    ],
)
def test_a_second_derivative_raises_and_is_never_zero(second_derivative):
    states, actions = some_points()
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        second_derivative(lambda x: differentiable_step(Chain())(x, actions).sum(), states)


def test_a_state_may_be_overwritten_before_the_backward_pass():
    states, actions = some_points()
    expected = torch.func.grad(lambda x: two_steps(states, x).sum())(actions)
    total = two_steps(states, actions.requires_grad_()).sum()
    states.zero_()
    total.backward()
    np.testing.assert_allclose(actions.grad, expected)
