"""The result of trials: how many survived, which errors they met, and why the others failed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from gym_bistable.simulation.errors import Error, describe_errors
from gym_bistable.simulation.noise import Noise

# If a smaller share of trials survives, a waveform gets a warning, and the worst error is sought.
SAFE = 0.9
USABLE = 0.5  # the share below which `export` saves no file

_LEAST_BLAME = 0.03  # the share of trials that an error must cost alone, to be named
_LISTED_CAUSES = 5


@dataclass(frozen=True, repr=False)
class Reliability:
    """The result of trials on chains with errors.

    Attributes:
        trials: How many were run.
        survived: How many broke no limit, ended in the right state and held.
        loop: "open", or "closed" for an agent that reacts to its sensors.
        noise: The noise of the bench.
        fitted: Whether the chains were drawn from a fit's errors.
        failures: The number of trials that each cause failed, such as "wrong bit 2" or "travel".
            They add up to `trials - survived`.
    """

    trials: int
    survived: int
    loop: str
    noise: Noise
    fitted: bool = False
    failures: Mapping[str, int] = field(default_factory=dict, hash=False)
    _errors: Mapping[str, Error] = field(default_factory=dict, hash=False)
    # Repeats a few hundred of the trials, with only the `errors` that it is given.
    _repeat: Callable[..., "Reliability"] | None = field(default=None, compare=False)

    @property
    def share(self) -> float:
        """The share of the trials that survived."""
        return self.survived / self.trials

    @property
    def errors(self) -> dict[str, float]:
        """The largest size of each error that was drawn, or for noise its standard deviation.

        `lag` is in s, `home_offset` and `position_noise` in m, and `velocity_noise` in m/s.
        `extrapolation` is a factor, `fit` is 1, and the others are shares.
        """
        return {name: error.size for name, error in self._errors.items()}

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95% confidence interval for the share."""
        from scipy.stats import binomtest

        low, high = binomtest(self.survived, self.trials).proportion_ci(method="wilson")
        return float(low), float(high)

    @cached_property
    def share_by_error(self) -> dict[str, float]:
        """The share that survives each error alone, the lowest first. It is empty from 90% on.

        The first use runs a few hundred more trials for each error.
        """
        if self.share >= SAFE or self._repeat is None or self._share_without_errors == 0:
            return {}
        shares = {name: self._repeat(errors=[name]).share for name in self.errors}
        return dict(sorted(shares.items(), key=lambda item: item[1]))

    @property
    def costliest(self) -> str | None:
        """The error that costs most by itself, if under 90% survive and any one error matters."""
        for name, share in self.share_by_error.items():
            if share < self._share_without_errors - _LEAST_BLAME:
                return name
        return None

    def explain(self) -> str:
        """Return a few lines: the errors, the result, why trials failed, and the worst error."""
        lines = [self._conditions(), f"{self}."]
        if self.failures:
            lines.append(self._causes())
        if self.share < SAFE and self._repeat is not None:
            lines.append(self._blame())
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON can store it."""
        return {
            "trials": self.trials,
            "survived": self.survived,
            "loop": self.loop,
            "noise": {x.name: getattr(self.noise, x.name) for x in fields(Noise)},
            "fitted": self.fitted,
            "share": self.share,
            "interval": list(self.interval),
            "failures": dict(self.failures),
            "errors": self.errors,
            "costliest": self.costliest,
            "share_by_error": self.share_by_error,
        }

    def __str__(self) -> str:
        low, high = self.interval
        return (
            f"{self.share:.1%} of {self.trials:,} {self.loop}-loop trials end in the right state "
            f"and hold (95% interval {low:.1%} to {high:.1%})"
        )

    __repr__ = __str__

    @cached_property
    def _share_without_errors(self) -> float:
        return self._repeat(errors=[]).share if self._repeat and self.errors else self.share

    def _conditions(self) -> str:
        text = describe_errors(self._errors.values())
        if self.loop == "closed" and self.noise.positions_only:
            text += " The sensors give no velocities."
        if self.loop == "closed" and self.noise.delay:
            text += f" The readings have a delay of {self.noise.delay} × dt."
        return text

    def _causes(self) -> str:
        causes = [f"{cause} ({count:,})" for cause, count in self.failures.items()]
        listed = causes[:_LISTED_CAUSES]
        others = sum(list(self.failures.values())[_LISTED_CAUSES:])
        if others:
            listed.append(f"other causes ({others:,})")
        return f"Failed by: {', '.join(listed)}."

    def _blame(self) -> str:
        baseline = self._share_without_errors
        if baseline == 0:
            return "It fails on the model too, with no error drawn."
        if self.costliest is None and baseline < SAFE:
            return f"Only {baseline:.0%} survive on the model, with no error drawn."
        if self.costliest is None:
            return "No error matters alone: it is their sum that fails."
        (_, lowest), *others = self.share_by_error.items()
        text = f"The error that costs most is {self.costliest}: alone, it leaves {lowest:.0%}."
        also = [f"{name} {share:.0%}" for name, share in others if share < baseline - _LEAST_BLAME]
        return f"{text} Then: {', '.join(also)}." if also else text
