"""The curriculum: a ladder between two values of a parameter, which is usually the damping.

`TransferCallback` climbs it on the chain as it is. The pipeline goes down it on an easier copy.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.parameters import PARAMETERS, checked

if TYPE_CHECKING:
    from gym_bistable.control.agent import Network

MAX_RUNGS = 200
BUDGET = 600_000  # the most steps on one rung, by default
MIN_STEPS = 100_000  # and the fewest

# Steps that an agent of the default chain takes in its stride. They shrink toward zero, where the
# agent must take over the work of the drag.
_STRIDES = np.array([0, 0.1, 0.3, 0.5, *range(1, 10), *(10 * 1.2 ** np.arange(40))])
_WIDEST = 1.25  # the ratio between two rungs of any other parameter

_BRISK = 3.2  # the steps of a usual write over n², on the paper's chain
_SLOW = 1.3  # the slowness from which a chain counts as slow
_ROOM = 2.3  # the steps allowed on an easier chain at its natural damping, in a usual write's
_LIGHTEST = 0.05  # in natural dampings: below this, it gets no more steps


def damping_unit(chain: Chain) -> float:
    """Return the damping (kg/s) that is to `chain` what 1 kg/s is to the default one."""
    return chain.natural_damping / Chain().natural_damping


def check_rung_values(given: Sequence[float], name: str = "eta") -> list[float]:
    """Return a ladder's values of the parameter `name` as floats, or refuse them.

    The errors say "etas", since the public argument has that name for every parameter.
    """
    if isinstance(given, str) or not np.iterable(given):
        raise InputError(f"etas must be a list of values of {name}, not {given!r}")
    if name in PARAMETERS:
        values = [checked(name, value) for value in given]
    else:
        values = [real(name, value, zero_ok=True) for value in given]
    whole("the number of etas", len(values), 1, MAX_RUNGS)
    return values


def ladder(chain: Chain, values: Sequence[float], name: str = "eta") -> list[tuple[float, bool]]:
    """Return rungs from the chain's own value through `values`, and whether each was asked for."""
    last = getattr(chain, name)
    if last is None:
        raise InputError(f"the chain has no one {name} for all its cells, to start from")
    rungs = []
    for value in values:
        chain.replace(**{name: value}).rk4_substeps  # noqa: B018  (refuses one past the limits)
        added = _etas_between(chain, last, value) if name == "eta" else _values_between(last, value)
        rungs += [(float(f"{rung:.3g}"), False) for rung in added]
        rungs.append((value, True))
        last = value
    whole("the number of rungs", len(rungs), 1, MAX_RUNGS)
    return rungs


def _evenly_between(first: float, last: float, parts: int = 1) -> Floats:
    """Return evenly spaced numbers strictly between two, at most `1 / parts` apart."""
    # The 0.01 keeps a gap that is barely over a whole number of parts from gaining an interval.
    intervals = math.ceil(parts * abs(last - first) - 0.01)
    return np.linspace(first, last, intervals + 1)[1:-1]


def _etas_between(chain: Chain, first: float, last: float, parts: int = 1) -> Floats:
    """Return the rungs between two dampings, with each stride cut into that many `parts`."""
    unit = damping_unit(chain)
    marks = np.arange(len(_STRIDES))
    first_mark, last_mark = np.interp([first / unit, last / unit], _STRIDES, marks).tolist()
    return unit * np.interp(_evenly_between(first_mark, last_mark, parts), marks, _STRIDES)


def _values_between(first: float, last: float) -> Floats:
    """Return geometric rungs between two values of one sign. None lead to zero, or across it."""
    if first * last <= 0:
        return np.empty(0)
    powers = _evenly_between(math.log(abs(first), _WIDEST), math.log(abs(last), _WIDEST))
    return math.copysign(1.0, first) * _WIDEST**powers


def halfway(first: float, last: float) -> float:
    """Return a rung between two others. It avoids zero, at which a load's term would vanish."""
    middle = (first + last) / 2 or first / 2
    return float(f"{middle:.4g}")


def falling_rungs(chain: Chain, first: float) -> list[float]:
    """Return dampings (kg/s) in half strides, from `first` natural ones down to the chain's own."""
    top = first * chain.natural_damping
    if top <= 1.1 * chain.eta:
        return [chain.eta]
    return [top, *_etas_between(chain, top, chain.eta, parts=2).tolist(), chain.eta]


def slowness(chain: Chain) -> float:
    """Return the steps of a usual write, over those on the paper's chain of the same length."""
    return chain.scales.usual_steps(chain.dt) / chain.n**2 / _BRISK


def is_slow(chain: Chain) -> bool:
    """Return whether protocols take clearly more control steps than on the built-in springs."""
    return slowness(chain) >= _SLOW


def eased(chain: Chain, eta: float, first: float) -> Chain:
    """Return the easier copy, on the rung `eta` of a ladder that began at `first`.

    Fine control steps make rollouts long, and a tight tolerance on speed makes rest look best. The
    copy has the paper's proportions in both. Feedback that settles it mostly settles the chain too.
    """
    usual_steps = _BRISK * chain.n**2
    relative_damping = np.clip(eta / chain.natural_damping, _LIGHTEST, 1.0)
    dt = max(chain.dt, chain.replace(eta=first).scales.usual_time / usual_steps)
    steps = min(_ROOM * usual_steps / relative_damping**0.5, chain.max_steps * chain.dt / dt)
    speed = chain.position_tolerance / chain.scales.swing_time
    damping = {} if eta == chain.eta else {"eta": eta}  # the last rung keeps each cell's own
    return chain.pinned().replace(
        **damping,
        dt=dt,
        substeps=None,
        max_steps=math.ceil(steps),
        velocity_tolerance=max(chain.velocity_tolerance, speed),
    )


def carried(layers: "Network", old: Chain, new: Chain) -> "Network":
    """Return the same feedback on `new`, whose observations count speeds in its own tolerance."""
    weight, bias = layers[0]
    size = new.structure.size
    weight = weight.copy()
    weight[:, size : 2 * size] *= new.velocity_tolerance / old.velocity_tolerance
    return [(weight, bias), *layers[1:]]


def rung_names(values: Sequence[float], name: str = "eta") -> list[str]:
    """Return a folder's name for each rung, with a number where a ladder comes back to a value."""
    visits: Counter[str] = Counter()
    names = []
    for value in values:
        folder = f"{name}_{value:g}"
        visits[folder] += 1
        names.append(folder if visits[folder] == 1 else f"{folder}-{visits[folder]}")
    return names
