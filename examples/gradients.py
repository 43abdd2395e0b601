"""Find a protocol by gradient descent through the simulator, in torch."""

import torch

import gym_bistable
from gym_bistable.training import differentiable_step

chain = gym_bistable.Chain()
step = differentiable_step(chain)
# A state is a row of three deformations (m) and three velocities (m/s).
start = torch.tensor([[*chain.rest("000"), 0, 0, 0]])
goal = torch.tensor([[*chain.rest("111"), 0, 0, 0]])
tolerances = torch.tensor([chain.position_tolerance] * 3 + [chain.velocity_tolerance] * 3)

# Pull, then let go: a first guess that crosses the barriers, which no gradient sees beyond.
actions = torch.linspace(0.6, -0.1, 50).reshape(-1, 1, 1).requires_grad_()
optimiser = torch.optim.LBFGS([actions], max_iter=100, line_search_fn="strong_wolfe")


def final_state():
    states = start
    for action in actions:
        states = step(states, action)
    return states


def loss():
    optimiser.zero_grad()
    value = ((final_state() - goal) / tolerances).square().sum()
    value.backward()
    return value


optimiser.step(loss)
bits = "".join("1" if u > 0 else "0" for u in final_state()[0, :3])
miss = ((final_state() - goal) / tolerances).abs().max()
print(f"000 to 111 ends in {bits}, {miss:.4f} tolerances from rest")
