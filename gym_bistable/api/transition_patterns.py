"""Transitions that a user chooses with patterns such as "0000:*,*:0000"."""

import warnings
from collections.abc import Iterable

from gym_bistable.common.errors import InputError
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.states import MAX_TRANSITIONS, Transition, all_states
from gym_bistable.physics.statics.scored import format_states, missing_states

ANY_STATE = "*"

TransitionPatterns = str | Iterable[str | Transition]


def matching_transitions(chain: Chain, patterns: TransitionPatterns) -> list[Transition]:
    """Return each transition that matches a pattern START:TARGET, once, in the order given."""
    pairs = _parse(chain, patterns)
    n_wildcards = [pair.count(ANY_STATE) for pair in pairs]
    _check_count(max((2**chain.n) ** count for count in n_wildcards) - 1)
    states = _existing_states(chain) if any(n_wildcards) else []
    chosen: dict[Transition, None] = {}
    for start_pattern, target_pattern in pairs:
        starts = states if start_pattern == ANY_STATE else [start_pattern]
        targets = states if target_pattern == ANY_STATE else [target_pattern]
        chosen |= {
            (start, target): None for start in starts for target in targets if start != target
        }
        _check_count(len(chosen))
    if not chosen:
        raise InputError("--transitions matches nothing: this chain has only one state")
    return list(chosen)


def _parse(chain: Chain, patterns: TransitionPatterns) -> list[Transition]:
    example = f'"{"0" * chain.n}:*,*:{"0" * chain.n}"'
    items = patterns.split(",") if isinstance(patterns, str) else patterns
    if not isinstance(items, Iterable):
        raise InputError(f"--transitions is like {example}, not {patterns!r:.60}")
    pairs = []
    for item in items:
        ends = [end.strip() for end in item.split(":")] if isinstance(item, str) else item
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError(
                f"each item of --transitions is START:TARGET, as in {example}, not {item!r:.60}"
            )
        start, target = ends
        for state in (start, target):
            if state != ANY_STATE:
                chain.rest(state)  # refuses a state that is misspelt, or has no equilibrium
        if start == target != ANY_STATE:
            raise InputError(f"--transitions has {start}:{target}, which changes no bit")
        pairs.append((start, target))
    if not pairs:
        raise InputError(f"--transitions is empty: give some, as in {example}")
    return pairs


def _existing_states(chain: Chain) -> list[str]:
    missing = missing_states(chain)
    if missing:
        warnings.warn(
            f"left out the states that have no equilibrium: {format_states(missing)}", stacklevel=4
        )
    return sorted(set(all_states(chain.n)) - set(missing))


def _check_count(count: int) -> None:
    if count > MAX_TRANSITIONS:
        raise InputError(
            f"--transitions matches more than the limit of {MAX_TRANSITIONS:,} transitions: "
            "name the states, in place of *"
        )
