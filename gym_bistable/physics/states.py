"""States as strings of bits, the spring at the wall first."""

import random
from collections.abc import Iterable, Sequence
from itertools import pairwise, permutations

import numpy as np
from numpy.typing import NDArray

from gym_bistable.common.errors import InputError, whole

MAX_TRANSITIONS = 100_000
MAX_SEED = 2**32 - 1

Transition = tuple[str, str]
Bits = NDArray[np.float64 | np.bool_]  # as 0 and 1


def parse_state(state: object, n: int) -> NDArray[np.bool_]:
    """Return the `n` bits of a string such as "010", or raise an `InputError`."""
    if not isinstance(state, str) or not state or set(state) - {"0", "1"}:
        example = ("01" * n)[:n]
        raise InputError(f"a state is a string of 0s and 1s, such as {example!r}, not {state!r}")
    if len(state) != n:
        raise InputError(
            f"the state {state!r} has {len(state)} bits, but the chain has {n} springs: "
            "check the state, and that you named the right chain"
        )
    return np.array([bit == "1" for bit in state])


def state_of(deformations: Iterable[float]) -> str:
    """Return the state that has bit 1 for each positive deformation, and bit 0 for the others."""
    return "".join("1" if u > 0 else "0" for u in deformations)


def flips(*states: str) -> int:
    """Count the bits that change on the way through these states."""
    count = 0
    for before, after in pairwise(states):
        count += sum(old != new for old, new in zip(before, after, strict=True))
    return count


def all_states(n: int) -> list[str]:
    """List every state of `n` springs, in binary order."""
    return [f"{number:0{n}b}" for number in range(2**n)]


def transitions(
    n: int, sample: int | None = None, seed: int = 0, among: Sequence[str] = ()
) -> list[Transition]:
    """List the pairs `(start, target)` of different states.

    Args:
        n: The number of springs.
        sample: How many pairs to draw at random, without repeats. By default all are listed.
        seed: The seed of that draw.
        among: The states to pair. By default they are all the states of `n` springs.

    Raises:
        InputError: If there would be more than `MAX_TRANSITIONS` pairs.
    """
    n_states = len(among) or 2**n
    total = n_states * (n_states - 1)
    count = total
    if sample is not None:
        count = min(total, whole("sample", sample, 1, MAX_TRANSITIONS))
    if count > MAX_TRANSITIONS:
        raise InputError(
            f"{n} springs have {total:,} transitions, and the limit is {MAX_TRANSITIONS:,}: "
            "score a sample (--sample N)"
        )
    if count == total:
        return [(start, target) for start, target in permutations(among or all_states(n), 2)]
    generator = random.Random(whole("seed", seed, 0, MAX_SEED))

    def draw_state() -> str:
        if among:
            return generator.choice(among)
        return f"{generator.getrandbits(n):0{n}b}"

    chosen: set[Transition] = set()
    while len(chosen) < count:
        start = draw_state()
        target = draw_state()
        if start != target:
            chosen.add((start, target))
    return sorted(chosen)
