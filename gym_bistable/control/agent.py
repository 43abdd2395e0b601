"""`Agent`: a trained policy that runs on NumPy alone, without torch."""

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
from gym_bistable.envs.settings import Settings, check_no_jerk_limit
from gym_bistable.envs.task import (
    clip_to_max_speed,
    observation,
    observation_frame,
    observation_size,
)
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

_LARGEST_EXPONENT = 700  # `exp` overflows a little past this

ACTIVATIONS: dict[str, Callable[[Any], Any]] = {
    "relu": lambda x: np.maximum(x, 0),
    "silu": lambda x: x / (1 + np.exp(np.minimum(-x, _LARGEST_EXPONENT))),
    "tanh": np.tanh,
}

# These bound the memory of `write_all`.
_TRANSITIONS_PER_BATCH = 1024
_COMMANDS_PER_BATCH = 2_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Agent:
    """A trained feedback policy, which turns a measured state and a target into a command.

    Get one from `shipped_agent`, `load_agent` or `train`.

    Attributes:
        chain: The chain that the agent drives.
        actor: The policy's layers from input to output. Each is a weight (outputs, inputs) and a
            bias (outputs,). A tanh follows the last one.
        activation: The function between two layers: "relu", "silu" or "tanh".
        observation: The name of the environment's observation that the actor takes as its input.
        critics: TD3's value networks, laid out as `actor` is. Only further training uses them.
        about: A record of how the agent was made, such as the method and the seed.
        vary: The lowest and highest value of each chain parameter that the actor observes, or
            None. The agent reads the present values from `chain`.

    Raises:
        InputError: If the activation or the observation is unknown, a layer has the wrong shape,
            or a weight is not finite.

    Example:
        >>> from gym_bistable import Chain, shipped_agent
        >>> agent = shipped_agent(Chain())
        >>> agent.write("000", "101").holds
        True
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
        observed_ranges = checked_ranges(self.vary or {}, self.chain.n)
        check_no_jerk_limit(self.chain)
        n_inputs = builtin_size(self.chain, self.observation) + len(observed_ranges)
        _check_network(self.actor, n_inputs)
        for critic in self.critics:
            _check_network(critic, n_inputs + 1)  # a critic also takes the action

    def __repr__(self) -> str:
        widths = [len(bias) for _, bias in self.actor[:-1]]
        return f"Agent({self.chain.n} springs, eta={self.chain.eta:g}, {self.activation} {widths})"

    def on(self, chain: Chain | None) -> "Agent":
        """Return an agent with the same networks that drives another chain.

        Args:
            chain: The chain to drive. None keeps the agent's own.

        Raises:
            InputError: If the chains differ in length, layout or drive, or only one has a lag.
        """
        if chain is None or chain == self.chain:
            return self
        if chain.n != self.chain.n:
            raise InputError(
                f"the agent is for {self.chain.n} springs, and the chain has {chain.n}"
            )
        for key in ("layout", "drive"):
            own = getattr(self.chain, key)
            other = getattr(chain, key)
            if own != other:
                raise InputError(f"the agent is for the {key} {own!r}, not {other!r}")
        if bool(chain.lag) != bool(self.chain.lag):
            raise InputError("an agent observes a stage's lag, so both chains need one, or neither")
        return dataclasses.replace(self, chain=chain)

    def act(self, observations: ArrayLike) -> Floats:
        """Run the actor on an environment's observations.

        Args:
            observations: An array (..., observation size). An agent with the "multiscale"
                observation also takes the environment's default, "relative" one.

        Returns:
            The actions (...,), each from -1 to 1, as shares of the largest command.
        """
        x = np.asarray(observations, float)
        if self.observation == "multiscale" and x.shape[-1] == observation_size(self.chain):
            x = multiscale_from_relative(self.chain, x)
        activate = ACTIVATIONS[self.activation]
        for weight, bias in self._layers[:-1]:
            x = activate(x @ weight + bias)
        weight, bias = self._layers[-1]
        return np.tanh(x @ weight + bias)[..., 0]

    def predict(
        self,
        observation: ArrayLike,
        state: object = None,
        episode_start: object = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.float32], None]:
        """Act as a Stable-Baselines3 model does, for tools such as `evaluate_policy`.

        Args:
            observation: An array (..., observation size).
            state: Ignored, since the policy has no memory.
            episode_start: Ignored, for the same reason.
            deterministic: Ignored, since the policy is always deterministic.

        Returns:
            The actions (..., 1), and None in place of a recurrent policy's state.
        """
        actions = self.act(observation)
        return actions[..., None].astype(np.float32), None

    def command(self, deformations: ArrayLike, velocities: ArrayLike, target: str) -> float:
        """Compute the next command from measurements. `force` is another name for this method.

        Args:
            deformations: The measured extension (m) of every link, springs first.
            velocities: The measured velocity (m/s) of every mass.
            target: The bits to write, such as "101".

        Returns:
            The force (N), or a stage's acceleration (m/s²), to apply for the next `chain.dt`.

        Raises:
            InputError: If the measurements or the target do not fit the chain.
        """
        chain = self.chain
        state = self.state_of(deformations, velocities)
        observed = np.array(self._observe(state, target), np.float32)
        wanted = self._specialised.act(observed) * chain.max_command
        end_velocity = state[-1]
        return float(clip_to_max_speed(wanted, end_velocity, chain.model.drive.max_speed, chain.dt))

    force = command

    def _observe(self, state: Floats, target: str) -> ArrayLike:
        """Return what an environment would show of `state` (S,), without observed parameters."""
        chain = self.chain
        bits = parse_state(target, chain.n)
        rest = self._rest(target)
        if self.observation == "multiscale":
            return multiscale_of_state(chain, state[:, None], bits[:, None])[0]
        # A load moves the state of rest away from the bottoms of the springs' wells.
        shift = rest - in_wells(chain.model.system, bits[:, None])[:, 0]
        return observation(self._frame, (state - shift).tolist(), bits.astype(float).tolist())

    def is_written(self, deformations: ArrayLike, velocities: ArrayLike, target: str) -> bool:
        """Decide from measurements whether to switch the drive off.

        To switch a stage off is to stop it, which takes one more step.

        Args:
            deformations: The measured extension (m) of every link, springs first.
            velocities: The measured velocity (m/s) of every mass.
            target: The bits to write, such as "101".

        Returns:
            Whether the measurements meet the success rule, and the simulated chain then keeps
            the target's bits for `chain.hold_time` with the drive off.

        Raises:
            InputError: If the measurements or the target do not fit the chain.
        """
        return self._is_written(self.state_of(deformations, velocities), target)

    def _is_written(self, state: Floats, target: str) -> bool:
        end = stopped_near(self.chain, state, self._rest(target))
        return end is not None and holds(self.chain, end)

    def _rest(self, target: str) -> Floats:
        """Return the state (S,) of `target` at rest. It is cached, since every step needs it."""
        if not (isinstance(target, str) and target in self._rests):
            self._rests[target] = at_rest(self.chain, target)
        return self._rests[target]

    def write(self, start: str, target: str) -> Protocol:
        """Simulate one transition in closed loop, until it is written or the steps run out.

        Args:
            start: The bits in which the chain rests at first, such as "000".
            target: The bits to write.

        Returns:
            The commands that the agent gave, and whether they succeeded.

        Raises:
            InputError: If `start` or `target` is not a state of the chain.
        """
        chain = self.chain
        most_steps = chain.max_steps + chain.hold_time / chain.dt
        if not is_short(chain, most_steps):
            return self.write_all([(start, target)])[0]

        # A short run ends sooner in plain Python than the simulator would compile.
        state = at_rest(chain, start)
        n = chain.n
        commands: list[float] = []
        with interpreted():
            while len(commands) < chain.max_steps:
                command = self.command(state[:n], state[n:], target)
                commands.append(command)
                state = simulate(chain, state, [command])[-1]
                if self.is_written(state[:n], state[n:], target):
                    break
            return judge(chain, start, target, commands, "agent")

    def write_all(self, transitions: Sequence[Transition]) -> list[Protocol]:
        """Run `write` for many transitions at once, compiled.

        Args:
            transitions: Pairs of a start and a target, such as `("000", "101")`.

        Returns:
            One protocol for each transition, in the same order.

        Raises:
            InputError: If a start or a target is not a state of the chain.
        """
        fitting = _COMMANDS_PER_BATCH // self.chain.max_steps
        batch_size = max(1, min(_TRANSITIONS_PER_BATCH, fitting))
        protocols = []
        for first in range(0, len(transitions), batch_size):
            protocols += self._write_batch(transitions[first : first + batch_size])
        return protocols

    def _write_batch(self, transitions: Sequence[Transition]) -> list[Protocol]:
        chain = self.chain
        batch = Batch(Settings(chain, self.observation), len(transitions))
        observations = batch.begin(transitions)
        commands: list[Floats] = []
        lengths = np.zeros(batch.size, int)

        def act_until_written(running: Flags) -> Flags:
            """Take one step, and return which transitions have ended."""
            nonlocal observations
            batch.actions[:] = 0.0
            batch.actions[running] = self._specialised.act(observations[running])
            observations, _, (arrived, truncated) = batch.step()
            commands.append(batch.chains.commands.copy())
            lengths[running] = len(commands)
            lengths[running & batch.diverged] = 1  # its commands cannot be replayed
            for j in np.flatnonzero(running & arrived).tolist():
                _, target = transitions[j]
                arrived[j] = self._is_written(batch.chains.states[:, j], target)
            return arrived | truncated

        rollout(batch.chains, act_until_written)
        commands_by_transition = np.transpose(commands)
        protocols = []
        for j, (start, target) in enumerate(transitions):
            own_commands = commands_by_transition[j, : lengths[j]]
            protocols.append(judge(chain, start, target, own_commands, "agent"))
        return protocols

    def state_of(self, deformations: ArrayLike, velocities: ArrayLike) -> Floats:
        """Check measurements, and join them into one state.

        Args:
            deformations: The extension (m) of every link, springs first.
            velocities: The velocity (m/s) of every mass.

        Returns:
            One flat array, with the extensions and then the velocities.

        Raises:
            InputError: If either has the wrong length, or a value is not finite.
        """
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
    def _specialised(self) -> "Agent":
        return specialised(self)

    @cached_property
    def _layers(self) -> list[tuple[Floats, Floats]]:
        """The actor in double precision, with each weight as (inputs, outputs)."""
        return [(weight.T.astype(float), bias.astype(float)) for weight, bias in self.actor]

    @cached_property
    def _frame(self) -> Floats:
        return observation_frame(self.chain, self.observation)


def specialised(agent: Agent) -> Agent:
    """Return an agent that acts as `agent` does on its own chain, but observes no parameters.

    On one chain the observed parameters are constant, so they fold into the first layer's bias.
    """
    if not agent.vary:
        return agent
    family = Family(agent.chain, agent.vary)
    first_column = builtin_size(agent.chain, agent.observation)
    parameters = family.scaled(family.values_of(agent.chain))
    if np.isnan(parameters).any():
        name = family.names[np.isnan(parameters).argmax()]
        raise InputError(f"the agent observes {name}, of which this chain has no one value")
    columns = slice(first_column, first_column + len(parameters))

    def fold(network: Network) -> Network:
        weight, bias = network[0]
        folded_bias = (bias + weight[:, columns] @ parameters).astype(np.float32)
        remaining_weight = np.delete(weight, columns, axis=1)
        return [(remaining_weight, folded_bias), *network[1:]]

    critics = [fold(critic) for critic in agent.critics]
    return dataclasses.replace(agent, actor=fold(agent.actor), critics=critics, vary=None)


def _check_network(network: Network, n_inputs: int) -> None:
    """Refuse layers that do not lead from `n_inputs` numbers to one, or that are not finite."""
    width = n_inputs
    for weight, bias in network:
        if bias.ndim != 1 or weight.shape != (len(bias), width):
            raise InputError(f"a layer of shape {weight.shape} does not fit its {width} inputs")
        if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
            raise InputError("a weight is not finite")
        width = len(bias)
    if width != 1:
        raise InputError(f"a network must have one output, not {width}")
