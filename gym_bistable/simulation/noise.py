"""How large a bench's errors are, and which of them trials draw."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from gym_bistable.common.errors import InputError, real, whole
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.uncertainty import parse_name

MAX_SPREAD = 0.5
MAX_DELAY = 20
MAX_TRIALS = 10_000_000  # in one call

USUAL_SPREAD = 0.05
USUAL_FORCE_NOISE = 0.02


@dataclass(frozen=True)
class Noise:
    """How a real bench differs from the model. All of it is off by default.

    With `delay` or `positions_only`, a policy observes an estimate of the present state.

    Attributes:
        position_noise: The standard deviation (m) of each measured position.
        velocity_noise: The standard deviation (m/s) of each measured velocity.
        force_noise: The standard deviation of the command in each step, as a share of its limit.
            It is at most 0.5.
        spread: The largest relative error of each parameter, at most 0.5. Errors are drawn
            uniformly and independently for each episode: of each spring's strength, of a cubic's
            `delta0` and `delta1`, of each mass, drag, dashpot, friction, loop and coupling, and of
            a force's gain.
        delay: The number of control steps, at most 20, by which every reading is late.
        positions_only: Whether the sensors give no velocities.

    Raises:
        InputError: If a value is negative or too large, or `positions_only` comes with a
            `velocity_noise`.

    Example:
        >>> from gym_bistable import Noise
        >>> Noise(position_noise=1e-4, delay=2).needs_estimate
        True
    """

    position_noise: float = 0.0
    velocity_noise: float = 0.0
    force_noise: float = 0.0
    spread: float = 0.0
    delay: int = 0
    positions_only: bool = False

    def __post_init__(self) -> None:
        for name in ("position_noise", "velocity_noise", "force_noise", "spread"):
            object.__setattr__(self, name, real(name, getattr(self, name), zero_ok=True))
        object.__setattr__(self, "delay", whole("delay", self.delay, 0, MAX_DELAY))
        if not isinstance(self.positions_only, bool):
            raise InputError(f"positions_only must be True or False, not {self.positions_only!r}")
        if self.positions_only and self.velocity_noise:
            raise InputError("positions_only measures no velocity, so it takes no velocity_noise")
        for name in ("force_noise", "spread"):
            share = getattr(self, name)
            if share > MAX_SPREAD:
                raise InputError(f"{name} is a share, at most {MAX_SPREAD}, not {share:g}")

    @property
    def needs_estimate(self) -> bool:
        """Whether a policy observes an estimate of the state, and not the readings."""
        return self.delay > 0 or self.positions_only

    def to_dict(self) -> dict[str, Any]:
        """Return the fields, without `delay` and `positions_only` if both are off."""
        left_out = () if self.needs_estimate else ("delay", "positions_only")
        return {key: value for key, value in vars(self).items() if key not in left_out}


@dataclass(frozen=True)
class SelectedNoise(Noise):
    """A `Noise` of which trials draw only the `errors` that are named."""

    errors: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Return the fields, with the names of the errors."""
        return super().to_dict() | {"errors": list(self.errors)}


def select_errors(noise: Noise, errors: str | Iterable[str] | None) -> Noise:
    """Restrict `noise` to the errors that are named, in a list or with commas. None keeps all."""
    if errors is None:
        return noise
    if isinstance(errors, str):
        errors = errors.split(",")
    if not isinstance(errors, Iterable):
        raise InputError(f"errors must be a list of names, such as ['mass'], not {errors!r}")
    names = sorted({str(name).strip() for name in errors})
    fields: dict[str, Any] = {**vars(noise), "errors": tuple(names)}
    return SelectedNoise(**fields)


def usual_noise(chain: Chain, errors: str | Iterable[str] | None = None, **changes: Any) -> Noise:
    """Return the noise of a usual bench, with `changes` to its fields and only these `errors`.

    Sensors are good to a fifth of the tolerances, a force to 2%, and parameters to 5%. A stage goes
    where it is told. A fit's errors of the masses and springs replace the 5%.
    """
    fitted = {parse_name(name)[0] for name in chain.errors.names} if chain.errors else set()
    usual = Noise(
        position_noise=chain.position_tolerance / 5,
        velocity_noise=0.0 if changes.get("positions_only") else chain.velocity_tolerance / 5,
        force_noise=0.0 if chain.model.drive.imposes_motion else USUAL_FORCE_NOISE,
        spread=0.0 if {"mass", "scale"} <= fitted else USUAL_SPREAD,
    )
    return select_errors(dataclasses.replace(usual, **changes), errors)


def has_sensor_errors(noise: Noise) -> bool:
    """Return whether what is measured differs from the true state."""
    return bool(noise.position_noise or noise.velocity_noise or noise.needs_estimate)


def checked_noise(noise: object, chain: Chain) -> Noise:
    """Return `noise`, or the usual noise of `chain` for None. Refuse anything else."""
    if noise is None:
        return usual_noise(chain)
    if not isinstance(noise, Noise):
        raise InputError(f"noise must be a Noise, such as Noise(spread=0.05), not {noise!r:.60}")
    return noise
