"""A trained policy at run time: a few matrices and NumPy."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.control.protocol import Protocol, judge, stopped
from gym_bistable.envs.batch import Batch
from gym_bistable.envs.episodes import COMMAND
from gym_bistable.envs.observations import OBSERVATIONS, builtin_size
from gym_bistable.envs.readings import Readings, Targets
from gym_bistable.envs.settings import Settings, for_feedback
from gym_bistable.envs.task import governed, observation, observation_frame
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import (
    at_rest,
    braking,
    holds,
    interpreted,
    is_short,
    simulate,
)
from gym_bistable.physics.equilibrium import in_wells
from gym_bistable.physics.family import Family, Ranges, checked_ranges
from gym_bistable.physics.states import Transition, parse_state

# Layers from input to output, each a weight (outputs, inputs) and a bias (outputs,).
Network = Sequence[tuple[NDArray[np.float32], NDArray[np.float32]]]

ACTIVATIONS: dict[str, Callable[[Any], Any]] = {
    "relu": lambda x: np.maximum(x, 0),
    "silu": lambda x: x / (1 + np.exp(np.minimum(-x, 700))),
    "tanh": np.tanh,
}

_FORCES_PER_BATCH = 2_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Agent:
    """A feedback policy: the measured state and the target in, a command out.

    `critics` serve only as a start for more training. `about` records how the agent was made.
    `vary` has the ranges of any parameters that it observes: it then reads them from its chain.
    """

    chain: Chain
    actor: Network
    activation: str
    observation: str = "relative"
    critics: Sequence[Network] = ()
    about: Mapping[str, Any] = field(default_factory=dict)
    vary: Ranges | None = None

    def __post_init__(self) -> None:
        if self.activation not in ACTIVATIONS:
            raise InputError(
                f"an agent's activation is one of {', '.join(ACTIVATIONS)}, not {self.activation!r}"
            )
        if self.observation not in OBSERVATIONS:
            raise InputError(
                f"An Agent can use the observations {', '.join(OBSERVATIONS)}, "
                f"but not {self.observation!r}."
            )
        shown = checked_ranges(self.vary or {}, self.chain.n)
        inputs = builtin_size(for_feedback(self.chain), self.observation) + len(shown)
        _check_network(self.actor, inputs)
        for critic in self.critics:
            _check_network(critic, inputs + 1)

    def __repr__(self) -> str:
        widths = [len(bias) for _, bias in self.actor[:-1]]
        return f"Agent({self.chain.n} springs, eta={self.chain.eta:g}, {self.activation} {widths})"

    def on(self, chain: Chain | None) -> "Agent":
        """The same policy, driving another chain of the same length, layout and drive."""
        if chain is None or chain == self.chain:
            return self
        if chain.n != self.chain.n:
            raise InputError(
                f"the agent is for {self.chain.n} springs, and the chain has {chain.n}"
            )
        for key in ("layout", "drive"):
            if (own := getattr(self.chain, key)) != getattr(chain, key):
                raise InputError(f"the agent is for the {key} {own!r}, not {getattr(chain, key)!r}")
        if bool(chain.lag) != bool(self.chain.lag):
            raise InputError("an agent observes a stage's lag, so both chains need one, or neither")
        return dataclasses.replace(self, chain=chain)

    def act(self, observations: ArrayLike) -> Floats:
        """Actions (...,) in [-1, 1] for an environment's observations (..., size)."""
        x = np.asarray(observations, float)
        *hidden, (weight, bias) = self._layers
        for w, b in hidden:
            x = ACTIVATIONS[self.activation](x @ w + b)
        return np.tanh(x @ weight + bias)[..., 0]

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.float32], None]:
        """Actions (..., 1) and no state, as Stable-Baselines3's tools ask of a model."""
        return self.act(observation)[..., None].astype(np.float32), None

    def command(self, deformations: ArrayLike, velocities: ArrayLike, target: str) -> float:
        """The force (N), or a stage's acceleration (m/s²), to hold for the next `chain.dt`.

        It takes the measured extension (m) of every link, springs first, and the velocity (m/s) of
        every mass. `force` is the same.
        """
        chain, state = self.chain, self.state_of(deformations, velocities)
        seen = np.array(self._observe(state, target), np.float32)
        wanted = self._own.act(seen) * chain.max_command
        return float(governed(wanted, state[-1], chain.model.drive.max_speed, chain.dt))

    force = command

    def _observe(self, state: Floats, target: str) -> ArrayLike:
        """Return what an environment would show of `state` (S,), without observed parameters."""
        chain, model = self.chain, self.chain.model
        bits = parse_state(target, chain.n)
        shift = at_rest(chain, target) - in_wells(model.system, bits[:, None])[:, 0]
        function = OBSERVATIONS[self.observation]
        if function is None:
            return observation(self._frame, (state - shift).tolist(), bits.astype(float).tolist())
        targets = Targets(
            handle=model.handle,
            params=model.params[:, None],
            bits=bits[:, None].astype(float),
            shifts=shift[:, None],
            tolerances=np.array([[chain.position_tolerance], [chain.velocity_tolerance]]),
        )
        return function(Readings(state[:, None], targets))[0]

    def is_written(self, deformations: ArrayLike, velocities: ArrayLike, target: str) -> bool:
        """Whether to let go: the measurements meet the success rule, and the model then holds.

        To let go of a stage is to stop it, in one more step.
        """
        end = stopped(self.chain, self.state_of(deformations, velocities), target)
        return end is not None and holds(self.chain, end)

    def write(self, start: str, target: str) -> Protocol:
        """Run one transition closed loop, until its state will hold or the steps run out."""
        chain = self.chain
        if not is_short(chain, chain.max_steps + chain.hold_time / chain.dt):
            return self.write_all([(start, target)])[0]
        state, n = at_rest(chain, start), chain.n
        forces: list[float] = []
        with interpreted():
            while len(forces) < chain.max_steps:
                forces.append(self.command(state[:n], state[n:], target))
                state = simulate(chain, state, forces[-1:])[-1]
                if self.is_written(state[:n], state[n:], target):
                    break
            return judge(chain, start, target, forces, "agent")

    def write_all(self, transitions: Sequence[Transition]) -> list[Protocol]:
        """`write` for many transitions at once, compiled."""
        size = max(1, min(1024, _FORCES_PER_BATCH // self.chain.max_steps))
        batches = (transitions[i : i + size] for i in range(0, len(transitions), size))
        return [protocol for batch in batches for protocol in self._write_batch(batch)]

    def _write_batch(self, transitions: Sequence[Transition]) -> list[Protocol]:
        chain = self.chain
        batch = Batch(Settings(chain, self.observation, require_hold=True), len(transitions))
        observations = batch.begin(transitions)
        commands, steps, e = [], np.zeros(batch.size, int), batch.episodes
        running = np.ones(batch.size, bool)
        while running.any():
            batch.actions[:] = 0.0
            batch.actions[running] = self._own.act(observations[running])
            steps += running
            observations, _, (arrived, truncated) = batch.step()
            commands.append(e.drive[COMMAND, : batch.size].copy())
            for j in np.flatnonzero(running & arrived).tolist():
                if braking(chain, state := e.states[:, j]):
                    arrived[j] = stopped(chain, state, transitions[j][1]) is not None
            steps[running & np.isinf(e.peak_use[0, : batch.size])] = 1  # a wreck has no replay
            running &= ~(arrived | truncated) & (steps < chain.max_steps)
        return [
            judge(chain, *transition, own[:count], "agent")
            for transition, own, count in zip(
                transitions, np.transpose(commands), steps, strict=True
            )
        ]

    def state_of(self, deformations: ArrayLike, velocities: ArrayLike) -> Floats:
        """The measurements as one checked array (S,)."""
        n = self.chain.structure.size
        if np.shape(deformations) != (n,) or np.shape(velocities) != (n,):
            raise InputError(f"the agent needs {n} deformations and {n} velocities")
        state = np.concatenate([deformations, velocities], dtype=float)
        if not np.isfinite(state).all():
            raise InputError(f"a measurement is not finite: {state}")
        return state

    @cached_property
    def _own(self) -> "Agent":
        return specialised(self)

    @cached_property
    def _layers(self) -> list[tuple[Floats, Floats]]:
        return [(weight.T.astype(float), bias.astype(float)) for weight, bias in self.actor]

    @cached_property
    def _frame(self) -> Floats:
        return observation_frame(self.chain, self.observation)


def specialised(agent: Agent) -> Agent:
    """The same policy on its own chain, with that chain's parameters folded into the biases."""
    if not agent.vary:
        return agent
    family = Family(agent.chain, agent.vary)
    first = builtin_size(agent.chain, agent.observation)
    if np.isnan(shown := family.scaled(family.values_of(agent.chain))).any():
        name = family.names[np.isnan(shown).argmax()]
        raise InputError(f"the agent observes {name}, of which this chain has no one value")
    columns = slice(first, first + len(shown))

    def folded(network: Network) -> Network:
        (weight, bias), *rest = network
        bias = (bias + weight[:, columns] @ shown).astype(np.float32)
        return [(np.delete(weight, columns, axis=1), bias), *rest]

    critics = [*map(folded, agent.critics)]
    return dataclasses.replace(agent, actor=folded(agent.actor), critics=critics, vary=None)


def _check_network(network: Network, inputs: int) -> None:
    for weight, bias in network:
        if bias.ndim != 1 or weight.shape != (len(bias), inputs):
            raise InputError(f"a layer of shape {weight.shape} does not fit its {inputs} inputs")
        if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
            raise InputError("a weight is not finite")
        inputs = len(bias)
    if inputs != 1:
        raise InputError(f"a network must have one output, not {inputs}")
