"""A trained policy at run time: a few matrices and NumPy."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.control.protocol import Protocol, judge, stopped_near
from gym_bistable.envs.batch import Batch
from gym_bistable.envs.observations import (
    OBSERVATIONS,
    builtin_size,
    multiscale_from_relative,
    multiscale_of_state,
)
from gym_bistable.envs.settings import Settings, for_feedback
from gym_bistable.envs.task import governed, observation, observation_frame, observation_size
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import (
    at_rest,
    holds,
    interpreted,
    is_short,
    simulate,
)
from gym_bistable.physics.equilibrium import in_wells
from gym_bistable.physics.family import Family, Ranges, checked_ranges
from gym_bistable.physics.states import Transition, parse_state
from gym_bistable.simulation.rollout import rollout
from gym_bistable.simulation.streams import Flags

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
            own, other = getattr(self.chain, key), getattr(chain, key)
            if own != other:
                raise InputError(f"the agent is for the {key} {own!r}, not {other!r}")
        if bool(chain.lag) != bool(self.chain.lag):
            raise InputError("an agent observes a stage's lag, so both chains need one, or neither")
        return dataclasses.replace(self, chain=chain)

    def act(self, observations: ArrayLike) -> Floats:
        """Actions (...,) in [-1, 1] for an environment's observations (..., size)."""
        x = np.asarray(observations, float)
        if self.observation == "multiscale" and x.shape[-1] == observation_size(self.chain):
            x = multiscale_from_relative(self.chain, x)  # from an environment with the default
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
        chain = self.chain
        bits = parse_state(target, chain.n)
        rest = self._rest(target)
        if self.observation == "multiscale":
            return multiscale_of_state(chain, state[:, None], bits[:, None])[0]
        shift = rest - in_wells(chain.model.system, bits[:, None])[:, 0]
        return observation(self._frame, (state - shift).tolist(), bits.astype(float).tolist())

    def is_written(self, deformations: ArrayLike, velocities: ArrayLike, target: str) -> bool:
        """Whether to let go: the measurements meet the success rule, and the model then holds.

        To let go of a stage is to stop it, in one more step.
        """
        return self._lets_go(self.state_of(deformations, velocities), target)

    def _lets_go(self, state: Floats, target: str) -> bool:
        end = stopped_near(self.chain, state, self._rest(target))
        return end is not None and holds(self.chain, end)

    def _rest(self, target: str) -> Floats:
        """Return the state (S,) of `target` at rest. A control loop asks for it in each step."""
        if not (isinstance(target, str) and target in self._rests):
            self._rests[target] = at_rest(self.chain, target)
        return self._rests[target]

    def write(self, start: str, target: str) -> Protocol:
        """Run one transition closed loop, until its state will hold or the steps run out."""
        chain = self.chain
        if not is_short(chain, chain.max_steps + chain.hold_time / chain.dt):
            return self.write_all([(start, target)])[0]
        state = at_rest(chain, start)
        n = chain.n
        forces: list[float] = []
        with interpreted():
            while len(forces) < chain.max_steps:
                forces.append(self.command(state[:n], state[n:], target))
                state = simulate(chain, state, forces[-1:])[-1]
                if self.is_written(state[:n], state[n:], target):
                    break
            return judge(chain, start, target, forces, "agent")

    def write_all(self, transitions: Sequence[Transition]) -> list[Protocol]:
        """Run `write` for many transitions at once, compiled.

        Args:
            transitions: Pairs of a start and a target, such as `("000", "101")`.

        Returns:
            One protocol for each transition, in the same order.
        """
        size = max(1, min(1024, _FORCES_PER_BATCH // self.chain.max_steps))
        protocols = []
        for first in range(0, len(transitions), size):
            protocols += self._write_batch(transitions[first : first + size])
        return protocols

    def _write_batch(self, transitions: Sequence[Transition]) -> list[Protocol]:
        chain = self.chain
        batch = Batch(Settings(chain, self.observation), len(transitions))
        observations = batch.begin(transitions)
        commands: list[Floats] = []
        lengths = np.zeros(batch.size, int)

        def act_until_written(running: Flags) -> Flags:
            nonlocal observations
            batch.actions[:] = 0.0
            batch.actions[running] = self._own.act(observations[running])
            observations, _, (arrived, truncated) = batch.step()
            commands.append(batch.chains.commands.copy())
            lengths[running] = len(commands)
            lengths[running & batch.diverged] = 1  # its commands cannot be replayed
            for j in np.flatnonzero(running & arrived).tolist():
                arrived[j] = self._lets_go(batch.chains.states[:, j], transitions[j][1])
            return arrived | truncated

        rollout(batch.chains, act_until_written)
        protocols = []
        for (start, target), own, length in zip(
            transitions, np.transpose(commands), lengths, strict=True
        ):
            protocols.append(judge(chain, start, target, own[:length], "agent"))
        return protocols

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
    def _rests(self) -> dict[str, Floats]:
        return {}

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
    shown = family.scaled(family.values_of(agent.chain))
    if np.isnan(shown).any():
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
