"""The chains of a batch's copies, and how they change while episodes run."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from gym_bistable.common.errors import InputError, whole
from gym_bistable.envs.episodes import STREAM, VISITED_SLOTS, Episodes
from gym_bistable.envs.estimator import Estimator
from gym_bistable.envs.nominal import NominalChains
from gym_bistable.envs.settings import CURRICULUM_SETTINGS, Settings
from gym_bistable.envs.starts import shift_targets
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.parameters import split_name
from gym_bistable.simulation.batch import GAIN, ChainBatch

MAX_BATCH_SPRINGS = 2**24  # environments times springs; about 2 GB
MAX_REVISITING_SPRINGS = 2**21  # the same, where each copy also remembers visited states


class AdjustableChains:
    """The chains and the settings of `size` copies, which may change in running episodes.

    Attributes:
        chains: The true chains, which are what moves.
        nominal: Each copy's chain as it is described, before a bench's errors.
        episodes: The arrays of the episodes that run on `chains`.
    """

    def __init__(self, settings: Settings, size: int, chains: ChainBatch | None = None) -> None:
        family = settings.family
        chain = family.middle if family else settings.chain
        most_springs = MAX_REVISITING_SPRINGS if settings.revisit_share else MAX_BATCH_SPRINGS
        self.size = whole("num_envs", size, 1, most_springs // chain.structure.size)
        self.settings = settings
        self.chains = chains or ChainBatch(chain, self.size)
        self.nominal = NominalChains(settings, self.chains.width)
        self.episodes = _episodes_on(self.chains, settings)
        if family:
            self.episodes.varied[:] = family.values_of(chain)[:, None]
        self._everyone = np.ones(self.size, bool)

    def _prepare(self) -> None:
        """Derive anew whatever follows from the settings or from the nominal chains."""
        raise NotImplementedError

    def chain_of(self, copy: int) -> Chain:
        """Return the nominal chain of a copy's present episode."""
        if family := self.settings.family:
            return family.member(self.episodes.varied[:, copy])
        return self.nominal.chain_of(copy)

    def assign(self, chains: Mapping[int, Chain]) -> None:
        """Give these copies chains of their own."""
        earlier_params = self.nominal.params.copy()
        self.nominal.assign(chains)
        self._prepare()
        self._keep_errors(earlier_params)

    def set_chain(self, chain: Chain) -> None:
        """Give every copy this chain, which has the structure of the present one."""
        self._replace_chains(chain, own={})

    def set_chains(self, chains: Sequence[Chain]) -> None:
        """Give each copy its chain, which has the structure of the present one."""
        are_alike = all(chain is chains[0] for chain in chains)
        self._replace_chains(chains[0], own={} if are_alike else dict(enumerate(chains)))

    def set_parameter(self, name: str, values: float | Mapping[int, float]) -> None:
        """Change one key in every chain, or in those of some copies."""
        if name in CURRICULUM_SETTINGS:
            self._change_setting(name, values)
        elif name in [split_name(varied)[0] for varied in self.settings.vary or ()]:
            raise InputError(f"{name} is drawn anew for each episode: change vary instead")
        elif isinstance(values, Mapping):
            chain_of = self.nominal.chain_of
            self.assign({j: _changed(chain_of(j), name, value) for j, value in values.items()})
        else:
            shared = _changed(self.settings.chain, name, values)
            own = {j: _changed(chain, name, values) for j, chain in self.nominal.own.items()}
            are_alike = all(chain == shared for chain in own.values())
            self._replace_chains(shared, own={} if are_alike else own)

    def follow_varied(self, first: int, last: int) -> None:
        """Make the nominal chain of each of these copies the one that its episode drew."""
        if self.settings.vary:
            self.nominal.vary(np.arange(first, last), self.episodes.varied[:, first:last])

    def _replace_chains(self, shared: Chain, own: Mapping[int, Chain]) -> None:
        if shared.structure != self.settings.chain.structure:
            raise InputError("this chain has other terms in its equations: make a new environment")
        earlier_params = self.nominal.params
        settings = dataclasses.replace(self.settings, chain=shared)
        nominal = NominalChains(settings, self.chains.width)
        if own:
            nominal.assign(own)
        self.settings, self.nominal = settings, nominal
        self.chains.chain = nominal.chain
        self.follow_varied(0, self.size)
        self._prepare()
        self._keep_errors(earlier_params)

    def _keep_errors(self, earlier_params: Floats) -> None:
        """Make the true chains follow new nominal ones, with the relative errors that they had."""
        params, nominal_params = self.episodes.params, self.nominal.params
        errors = np.ones_like(params)
        with np.errstate(invalid="ignore"):  # a limit may be infinite
            np.divide(params, earlier_params, out=errors, where=params != earlier_params)
        np.copyto(params, nominal_params * errors, where=nominal_params != earlier_params)
        shift_targets(self.episodes, self.nominal, self._everyone)

    def _change_setting(self, name: str, value: float | Mapping[int, float]) -> None:
        """Change how episodes start, or how noisy they are, for every copy."""
        if isinstance(value, Mapping):
            raise InputError(
                f"The copies in a batch share one {name}. Give them all the same value in one "
                "call, or use SyncVectorEnv or DummyVecEnv."
            )
        settings = self.settings.with_setting(name, value)
        if self.settings.noise.spread and not settings.noise.spread:  # no reset would redraw them
            self.episodes.params[:] = self.nominal.params
            self.episodes.drive[GAIN] = 1.0
            shift_targets(self.episodes, self.nominal, self._everyone)
        self.settings = self.nominal.settings = settings
        self._prepare()


def _episodes_on(chains: ChainBatch, settings: Settings) -> Episodes:
    """Return episodes that have yet to begin, on these `chains` and with their random streams."""
    chain, noise = chains.chain, settings.noise
    state_size = len(chains.states)

    def zeros(rows: int) -> Floats:
        return np.zeros((rows, chains.width))

    counters = np.zeros((3, chains.width), np.int64)
    counters[STREAM] = chains.streams
    return Episodes(
        params=chains.params,
        states=chains.states,
        drive=chains.drive,
        uses=chains.uses,
        measured=chains.states,
        bits=zeros(chain.n),
        shifts=zeros(2 * state_size if chain.structure.has_shifted_equilibria else 0),
        counters=counters,
        peak_use=zeros(1),
        late=zeros(noise.delay * state_size),
        memory=zeros(Estimator(chain, noise).width if noise.needs_estimate else 0),
        varied=zeros(len(settings.vary or ())),
        visited=zeros(
            VISITED_SLOTS * (1 + state_size + settings.chain.n) if settings.revisit_share else 0
        ),
    )


def _changed(chain: Chain, name: str, value: float) -> Chain:
    changed = chain.pinned().replace(**{name: value})
    if changed.structure != chain.structure:
        raise InputError(
            f"{name} = {value} would add a term to the equations, or remove one: "
            "make a new environment"
        )
    return changed
