"""An environment's arguments and state as attributes. Setting one takes effect, or raises."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike, NDArray

from gym_bistable.common.errors import InputError
from gym_bistable.envs.batch import Batch, Observations
from gym_bistable.envs.rendering import Screen, keys_to_action
from gym_bistable.envs.settings import ADJUSTABLE, Settings, check_adjustable
from gym_bistable.envs.specs import Origin, forget_cached_specs, note_wrappers_reading_spec
from gym_bistable.envs.task import Noise
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import KEYS, Chain

_ALIASES = {"springs": "n", "max_episode_steps": "max_steps"}  # of attributes of the chain
_NOISE_ARGUMENTS = tuple(field.name for field in fields(Noise))
_SETTINGS_FIELDS = tuple(field.name for field in fields(Settings))  # `chain` is among them


class Configured:
    """The arguments of whatever runs on a `Batch`. `ADJUSTABLE` and `render_mode` may be set."""

    batch: Batch
    chain: Chain  # this, and the other arguments, become properties below
    _screen: Screen
    _index = 0  # the copy that `settings` describes
    _origin: Origin | None = None

    @property
    def settings(self) -> Settings:
        """Every argument's present value, with this copy's chain, or a batch's first copy's."""
        settings = self.batch.settings
        chain = self.batch.nominal.own.get(self._index)
        if chain is None or chain == settings.chain:
            return settings
        return replace(settings, chain=chain)

    @property
    def render_mode(self) -> str | None:
        """How frames are shown: "rgb_array", "human" or None."""
        return self._screen.mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if Screen(mode).mode != self._screen.mode:
            self._before_change("render_mode")
            self._screen.close()
            self._screen.mode = mode

    def set_eta(self, value: float) -> None:
        """Change the damping (kg/s), from the next step on."""
        self.set_parameter("eta", value)

    def set_parameter(self, name: str, value: float) -> None:
        """Change an argument while the environment runs.

        `rest_share` and `spread` apply from the next episode on, and the others from the next step.

        Args:
            name: A mass, loss, load, stiffness or limit of the drive; or `rest_share`,
                `position_noise`, `velocity_noise`, `force_noise` or `spread`.
            value: The new value, in SI units.

        Raises:
            InputError: If the argument cannot change, or the value cannot be used.
        """
        check_adjustable(name)
        if not self._already_has(name, value):
            self._change(name, value)
            forget_cached_specs()

    def _already_has(self, name: str, value: float) -> bool:
        """Return whether every cell has this value. A chain's own value may be only their mean."""
        if not np.array_equal(value, self._value(name)):
            return False
        cells = [cell for chain in self._described_chains() for cell in chain.cells or ()]
        return all(getattr(cell, name, None) in (None, value) for cell in cells)

    def _set_chain(self, chain: Chain) -> None:
        """Replace the chain with one of the same structure, in running episodes too."""
        if chain != self.settings.chain or self.batch.nominal.own:
            self.batch.set_chain(chain)
            forget_cached_specs()

    def _change(self, name: str, value: float) -> None:
        self.batch.set_parameter(name, value)

    def _value(self, name: str) -> Any:
        """Return the present value of an argument."""
        if name in _NOISE_ARGUMENTS:
            return getattr(self.settings.noise, name)
        if name in _SETTINGS_FIELDS:
            return getattr(self.settings, name)
        return self._chain_value(_ALIASES.get(name, name))

    def _chain_value(self, key: str) -> Any:
        """Return an attribute of the chain, or a tuple of the copies' where they differ."""
        values = [getattr(chain, key) for chain in self._described_chains()]
        if all(value == values[0] for value in values):
            return values[0]
        return tuple(values)

    def _described_chains(self) -> list[Chain]:
        """Return the chains that this object's attributes describe."""
        return self._chains_of_copies() or [self.chain]

    def _chains_of_copies(self) -> list[Chain]:
        """Return each copy's chain, or no chains if no copy was given one of its own."""
        if not self.batch.nominal.own:
            return []
        return [self.batch.chain_of(j) for j in range(self.batch.size)]

    def get_state(self) -> Floats:
        """Return an array with a row for each copy, from which its episode continues exactly.

        A row includes the noise's generator and any delayed readings.
        """
        return self.batch.snapshots.save(0, self.batch.size)

    def set_state(self, state: ArrayLike) -> Observations:
        """Continue from a stored state.

        Args:
            state: What `get_state` returned. A single row serves every copy.

        Returns:
            The observations of that state, with a row for each copy.

        Raises:
            InputError: If the state comes from another chain, or from other noise.
        """
        self.batch.set_state(state, 0, self.batch.size)
        self._begun()
        return self.batch.observations()

    def _begun(self) -> None:
        """Let a subclass note that `set_state` has begun its episodes, in place of a reset."""

    def _before_change(self, name: str) -> None:
        """Raise if changing `name` would reach more copies than the caller means it to."""


def _argument_property(name: str) -> property:
    def read(env: Configured) -> Any:
        return env._value(name)

    def write(env: Configured, value: Any) -> None:
        if name in ADJUSTABLE:
            env.set_parameter(name, value)
        elif not np.array_equal(value, read(env)):
            raise InputError(
                f"{name} is fixed once an environment is made: make a new one with {name}=..."
            )

    return property(read, write)


# As plain attributes these would read back a new value while the batch simulated the old one.
for _name in (*KEYS, *_ALIASES, *_NOISE_ARGUMENTS, *_SETTINGS_FIELDS):
    setattr(Configured, _name, _argument_property(_name))


class OneChain(Configured):
    """The arguments and the true state of one copy in a `Batch`."""

    @property
    def chain(self) -> Chain:
        """The chain. With `vary`, it is the one drawn for the present episode."""
        return self.batch.chain_of(self._index)

    @chain.setter
    def chain(self, chain: Chain) -> None:
        Configured.chain.__set__(self, chain)  # type: ignore[attr-defined]

    def _described_chains(self) -> list[Chain]:
        return [self.chain]

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record, from which `gymnasium.make` rebuilds the environment as it is."""
        if self._origin is None:
            return None
        note_wrappers_reading_spec()  # they cache it, and must forget it when a setting changes
        return self._origin.spec_of_single(self.settings)

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._adopt_spec(spec)

    def _adopt_spec(self, spec: EnvSpec | None) -> None:
        self._origin = None if spec is None else Origin(spec, self.settings)

    def get_state(self) -> Floats:
        """Return an array from which this episode continues exactly.

        It includes the noise's generator and any delayed readings.
        """
        return self.batch.snapshots.save(self._index, self._index + 1)[0]

    def set_state(self, state: ArrayLike) -> Observations:
        """Continue from a stored state.

        Args:
            state: What `get_state` returned.

        Returns:
            The observation of that state.

        Raises:
            InputError: If the state comes from another chain, or from other noise.
        """
        self.batch.set_state(state, self._index, self._index + 1)
        self._begun()
        return self.batch.observations()[self._index]

    def get_keys_to_action(self) -> dict[tuple[int, ...], NDArray[np.float32]]:
        """Return the keys for `gymnasium.utils.play`: the arrows push, and gently with Shift."""
        return keys_to_action()

    @property
    def deformations(self) -> Floats:
        """The true extensions (m) of the springs, then of any other links."""
        return self.batch.episodes.states[: self.chain.structure.size, self._index].copy()

    @property
    def velocities(self) -> Floats:
        """The true velocities (m/s) of the masses."""
        return self.batch.episodes.states[self.chain.structure.size :, self._index].copy()

    @property
    def target(self) -> str:
        """The state to write, as a string of bits."""
        return self.batch.target(self._index)
