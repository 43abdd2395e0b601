"""How episodes begin: each one's chain, its errors, its start and its target."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.envs import draws
from gym_bistable.envs.episodes import Episodes
from gym_bistable.envs.nominal import NominalChains
from gym_bistable.physics.arithmetic import Floats, Indices
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import Bits, parse_state, state_of
from gym_bistable.simulation.batch import GAIN
from gym_bistable.simulation.rests import true_shifts
from gym_bistable.simulation.streams import Flags, draw_spread

_MOST_DRAWS = 2000  # of a start and a target, until both exist

_ANY_STATE = np.empty((0, 1))
_NO_GAINS = np.empty(0)


class ResetRequest(NamedTuple):
    """What a reset asks for. `start` and `target` are bits (n, B), or empty for a random choice."""

    start: Floats = _ANY_STATE
    target: Floats = _ANY_STATE
    member: Chain | None = None  # of the family that `vary` describes


RANDOM = ResetRequest()


def parse_options(
    options: Mapping[str, Any] | None, nominal: NominalChains, size: int
) -> ResetRequest:
    """Check the `options` of a reset of `size` copies."""
    if not options:
        return RANDOM
    unknown = set(options) - {"start", "target", "chain"}
    if unknown:
        raise InputError(
            f"reset takes the options 'start', 'target' and 'chain', not {unknown.pop()!r}"
        )
    member, family = options.get("chain"), nominal.settings.family
    if member is not None and not (family and isinstance(member, Chain) and family.has(member)):
        raise InputError("the option 'chain' takes a Chain that vary could have drawn")
    start = _parse_bits(options.get("start"), nominal.chain.n, size)
    target = _parse_bits(options.get("target"), nominal.chain.n, size)
    return ResetRequest(start, target, member)


def _parse_bits(states: Any, n: int, size: int) -> Floats:
    """Return bits (n, B) from one state, or from one for each copy. None gives no rows."""
    if states is None:
        return _ANY_STATE
    is_one_each = isinstance(states, list | tuple | np.ndarray) and len(states) == size
    listed = states if is_one_each else [states]
    bits = np.array([parse_state(state, n) for state in listed], float)
    return np.ascontiguousarray(bits.T * np.ones(size))


def restart(
    episodes: Episodes, nominal: NominalChains, chosen: Flags, request: ResetRequest
) -> None:
    """Begin an episode in each `chosen` copy. Seeded results depend on the order of the draws."""
    chain = nominal.chain
    _draw_chains(episodes, nominal, chosen, request.member)
    _draw_transitions(episodes, nominal, chosen, request)
    if chain.structure.has_shifted_equilibria and chosen.any():
        copies = np.flatnonzero(chosen)
        start_bits = episodes.states[: chain.n, copies] > 0
        episodes.states[:, copies] += _shifts(episodes, nominal, start_bits, copies)[0]
    if len(episodes.visited) and not len(request.start):
        _revisit(episodes, nominal, chosen, request)
    shift_targets(episodes, nominal, chosen)


def _revisit(
    episodes: Episodes, nominal: NominalChains, chosen: Flags, request: ResetRequest
) -> None:
    """Move some of the new episodes to states that their copies have passed through."""
    # On a newly drawn chain under loads, an earlier target may have no equilibrium.
    target_may_be_lost = bool(nominal.settings.vary) and nominal.chain.structure.biased
    draws.revisit_states(
        chosen,
        episodes.streams,
        float(nominal.settings.revisit_share),
        not (len(request.target) or target_may_be_lost),
        episodes.visited,
        episodes.states,
        episodes.bits,
    )


def shift_targets(episodes: Episodes, nominal: NominalChains, chosen: Flags) -> None:
    """Find where loads hold the targets of the `chosen` copies, after a new target or chain."""
    if len(episodes.shifts) and chosen.any():
        copies = np.flatnonzero(chosen)
        shifts = _shifts(episodes, nominal, episodes.bits[:, copies], copies)
        episodes.shifts[:, copies] = np.vstack(shifts)


def _shifts(
    episodes: Episodes, nominal: NominalChains, bits: Bits, copies: Indices
) -> tuple[Floats, Floats]:
    """Return how far (S, J) the true chains rest from their wells, and how far the nominal ones."""
    modelled = np.nan_to_num(nominal.shifts(bits, copies))
    params = episodes.params[:, copies]
    if (params == nominal.params_of(copies)).all():
        return modelled, modelled
    return true_shifts(nominal.chain.model.handle, params, bits, fallback=modelled), modelled


def _draw_chains(
    episodes: Episodes, nominal: NominalChains, chosen: Flags, member: Chain | None
) -> None:
    """Draw the values that `vary`, and then scatter each chain by the spread."""
    family, spread = nominal.settings.family, nominal.settings.noise.spread
    if family and chosen.any():
        copies = np.flatnonzero(chosen)
        draws.draw_values(chosen, episodes.streams, family.low, family.high, episodes.varied)
        if member:
            episodes.varied[:, copies] = family.values_of(member)[:, None]
        nominal.vary(copies, episodes.varied[:, copies])
        episodes.params[:, copies] = nominal.params[:, copies]
    if spread:
        model = nominal.chain.model
        gains = _NO_GAINS if model.drive.imposes_motion else episodes.drive[GAIN]
        draw_spread(
            chosen,
            episodes.streams,
            spread,
            nominal.params,
            model.sensitivity,
            episodes.params,
            gains,
        )


def _draw_transitions(
    episodes: Episodes, nominal: NominalChains, chosen: Flags, request: ResetRequest
) -> None:
    """Draw starts and targets, again and again where loads leave one with no equilibrium."""
    chain, rows = nominal.chain, nominal.chain.model.rows
    wells = episodes.params[rows["delta0"].start : rows["delta1"].stop]
    rest_share = float(nominal.settings.rest_share)
    pending = chosen
    for _ in range(_MOST_DRAWS):
        draws.draw_starts(  # by position, since Numba takes microseconds to match names
            pending,
            episodes.streams,
            request.start,
            request.target,
            wells,
            rest_share,
            nominal.reach,
            chain.structure.free,
            episodes.states,
            episodes.bits,
            episodes.counters,
            episodes.uses,
            episodes.peak_use,
        )
        if not chain.structure.biased:
            return
        pending = _lack_equilibria(episodes, nominal, pending, request)
        if not pending.any():
            return
    raise InputError("too few states have an equilibrium to draw one: name them in options")


def _lack_equilibria(
    episodes: Episodes, nominal: NominalChains, chosen: Flags, request: ResetRequest
) -> Flags:
    """Return where a start or a target has no equilibrium. Refuse one that was asked for."""
    lacking = np.zeros_like(chosen)
    copies = np.flatnonzero(chosen)
    if not len(copies):
        return lacking
    start_bits = episodes.states[: len(episodes.bits)] > 0
    for bits, asked in ((start_bits, request.start), (episodes.bits > 0, request.target)):
        lost = copies[np.isnan(nominal.shifts(bits[:, copies], copies)[0])]
        if len(lost) and len(asked):
            family = nominal.settings.family
            copy = lost[0]
            chain = family.member(episodes.varied[:, copy]) if family else nominal.chain_of(copy)
            raise InputError(chain.model.no_equilibrium(state_of(bits[:, copy])))
        lacking[lost] = True
    return lacking
