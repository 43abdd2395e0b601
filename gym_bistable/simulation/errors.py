"""The one sampler of a bench's errors: chains as they may really be, around their description.

There are three sources. The `spread` scatters each parameter. A fit's joint errors replace the
parameters that it fitted. A rig also gets *assumed flaws*, for what its description leaves out.
Those have their full size on a fitted chain and from the usual spread on, and shrink with a
smaller spread.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.bench_errors import RealChain, guessed_sides
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.laws import Curve
from gym_bistable.physics.parameters import split_name
from gym_bistable.physics.uncertainty import drawn
from gym_bistable.simulation import streams
from gym_bistable.simulation.batch import ChainBatch
from gym_bistable.simulation.noise import USUAL_SPREAD, Noise, SelectedNoise, has_sensor_errors

# The assumed flaws at their full size. Each is drawn evenly, up to these.
HOME_OFFSET_ERROR = 0.5  # position tolerances, either way
GAIN_ERROR = 0.002  # of a stage's motion, either way
ASSUMED_LOOP = 0.1  # of a spring's switching force, where no loop is given
CURVE_ERROR = 0.02  # of a curve's force between its wells, either way
EXTRAPOLATION_SLOPES = 1 / 3, 2.0  # times the guessed slope, drawn evenly in the logarithm
EXTRAPOLATION_BENDS = -0.2, 0.7  # of the guess: see `equations.reshaped`
ASSUMED_LAGS = 0.3, 2.0  # of the step that suits the chain, where no lag is given
SERVO_DAMPING = 0.7, 1.0  # its damping ratio
LAG_ERROR = 0.2  # of a lag that is given, either way

# The error that scatters a coefficient of the equations, where their names differ.
_ERROR_OF_COEFFICIENT = {"inverse_mass": "mass", "strength": "scale", "repulsion": "magnets"}
_FLAW_OF_KEY = {"rise": "curve", "below": "extrapolation", "above": "extrapolation"}
_SENSORS = {"position_noise": "m", "velocity_noise": "m/s"}


class Error(NamedTuple):
    """One kind of error: its largest `size`, as a share or in SI, and the same in words."""

    size: float
    text: str


class ErrorModel:
    """The errors that trials draw for a `chain`, and the sampler of chains that have them.

    Attributes:
        errors: Each error that is drawn, by name.
        offered: The names of the errors that could have been selected.
        noise: The noise of the drive and of the sensors, without any that was not selected.
    """

    def __init__(
        self, chain: Chain, noise: Noise, closed_loop: bool = False, strict: bool = True
    ) -> None:
        """If `strict`, refuse a selection of errors that names one which this chain lacks."""
        self.chain = chain
        self._spread = noise.spread
        self._fitted = chain.errors.names if chain.errors else ()
        self._flaw_level = 0.0  # the assumed flaws' size, as a share of their full one
        if chain.cells or chain.structure.stage:
            self._flaw_level = 1.0 if chain.errors else min(1.0, noise.spread / USUAL_SPREAD)
        self._scatter = self._scattered_parameters()
        self._flaws = self._assumed_flaws(closed_loop)

        self.errors = dict(self._scatter)
        if chain.errors:
            self.errors["fit"] = Error(1.0, f"fit (the joint errors of {len(self._fitted)} values)")
        # A flaw is larger than the scatter of the same name, so it gives the size.
        self.errors |= self._unfitted_flaws()
        self.errors |= _signal_noise(noise, closed_loop)
        self.offered = list(self.errors)
        if strict:
            check_selection(noise, self.offered)
        if isinstance(noise, SelectedNoise):
            self.errors = {name: x for name, x in self.errors.items() if name in noise.errors}
            self._flaws = {name: x for name, x in self._flaws.items() if name in noise.errors}

        signals = ("force_noise", *_SENSORS) if closed_loop else ("force_noise",)
        silenced: dict[str, Any] = {name: 0.0 for name in signals if name not in self.errors}
        self.noise = replace(noise, **silenced)

    def _scattered_parameters(self) -> dict[str, Error]:
        if not self._spread:
            return {}
        model = self.chain.model
        is_scattered = (model.sensitivity != 0) & (model.params != 0)
        names = [_error_of(name) for name, rows in model.rows.items() if is_scattered[rows].any()]
        if not model.drive.imposes_motion:
            names.append("gain")
        names.sort(key=lambda name: name != "mass")
        return {name: Error(self._spread, f"{name} ±{_percent(self._spread)}") for name in names}

    def _assumed_flaws(self, closed_loop: bool) -> dict[str, Error]:
        chain = self.chain
        level = self._flaw_level
        if not level:
            return {}
        flaws = {}
        if not all(part.loop for part in chain.parts):
            size = level * ASSUMED_LOOP
            flaws["loop"] = Error(size, f"loop up to {_percent(size)} of the switching force")
        if any(isinstance(part.law, Curve) for part in chain.parts):
            size = level * CURVE_ERROR
            flaws["curve"] = Error(size, f"curve ±{_percent(size)} between the wells")
        if any(guessed_sides(chain, cell) for cell in range(chain.n)):
            low, high = np.power(EXTRAPOLATION_SLOPES, level)
            text = f"extrapolation {low:.2g} to {high:.2g} times as steep"
            flaws["extrapolation"] = Error(float(1 / low), text)
        if chain.structure.stage:
            flaws |= self._flaws_of_stage(closed_loop)
        return flaws

    def _unfitted_flaws(self) -> dict[str, Error]:
        """Return the flaws of which a fit has not replaced every parameter."""
        if not self._fitted:
            return self._flaws
        # A draw for no chains gives just the names of the parameters that the flaws change.
        parameters = self._without_fitted(self._draw_flaws(0, np.random.default_rng(0)))
        keys = [split_name(name)[0] for name in parameters]
        left = {"gain", *(_FLAW_OF_KEY.get(key, key) for key in keys)}
        return {name: flaw for name, flaw in self._flaws.items() if name in left}

    def _without_fitted(self, values: dict[str, Floats]) -> dict[str, Floats]:
        fitted = set(self._fitted)
        return {
            name: value
            for name, value in values.items()
            if name not in fitted and split_name(name)[0] not in fitted
        }

    def _flaws_of_stage(self, closed_loop: bool) -> dict[str, Error]:
        chain = self.chain
        level = self._flaw_level
        flaws = {"gain": Error(level * GAIN_ERROR, f"gain ±{_percent(level * GAIN_ERROR)}")}
        if not chain.structure.is_ungrounded:
            size = level * HOME_OFFSET_ERROR * chain.position_tolerance
            flaws["home_offset"] = Error(size, f"home_offset ±{1e3 * size:.3g} mm")
        if chain.lag:
            size = level * LAG_ERROR * chain.lag
            flaws["lag"] = Error(size, f"lag {1e3 * chain.lag:.3g} ± {1e3 * size:.3g} ms")
        elif (
            not closed_loop
            and "lag" not in self._fitted
            and level * ASSUMED_LAGS[1] > ASSUMED_LAGS[0]
        ):
            shortest, longest = self._assumed_lags
            text = f"lag {1e3 * shortest:.3g} to {1e3 * longest:.3g} ms (none is given)"
            flaws["lag"] = Error(longest, text)
        return flaws

    @cached_property
    def _assumed_lags(self) -> tuple[float, float]:
        """The shortest and the longest (s). A shorter lag would demand ever more substeps."""
        natural_step = self.chain.scales.dt()
        return ASSUMED_LAGS[0] * natural_step, self._flaw_level * ASSUMED_LAGS[1] * natural_step

    @cached_property
    def trial_chain(self) -> Chain:
        """The described chain, with a term in its equations for each flaw that is drawn."""
        if not (self._flaws or (self._flaw_level and "fit" in self.errors)):
            return self.chain
        assumes_lag = "lag" in self._flaws and not self.chain.lag
        return _with_flaws(self.chain, self._assumed_lags[0] if assumes_lag else None)

    def draw(self, starts: str | list[str], size: int, seed: int) -> ChainBatch:
        """Return `size` chains with errors, each at its own rest in one state or in its own."""
        chains = ChainBatch(self.trial_chain, size)
        chains.streams[:size] = streams.seeded_streams(seed, size)
        if self._spread:
            self._scatter_parameters(chains)
        if self._flaws or "fit" in self.errors:
            self._add_flaws_and_fit(chains, np.random.default_rng(seed))
        if self._flaw_level or self._fitted:
            self._skip_reading(chains)  # seeded trials of a rig leave their first reading unused
        chains.rest_in(starts)
        return chains

    def draw_jitter(self, chains: ChainBatch, steps: int) -> Floats | None:
        """Return the noise (steps, B) on the commands of each control step, or None if it is off.

        The sensors' readings keep their place in each stream, so that an open loop meets the same
        noise as a closed one.
        """
        if not self.noise.force_noise:
            return None
        jitter = np.empty((steps, chains.size))
        everyone = np.ones(chains.size, bool)
        for row in jitter:
            self._skip_reading(chains)
            streams.draw_normals(everyone, chains.streams, self.noise.force_noise, row)
        jitter *= self.chain.max_command
        return jitter

    def _skip_reading(self, chains: ChainBatch) -> None:
        """Pass over the random numbers of one reading: a position and a speed of each free mass."""
        if has_sensor_errors(self.noise):
            streams.skip_normals(chains.streams, 2 * self.chain.structure.free)

    def _scatter_parameters(self, chains: ChainBatch) -> None:
        model = chains.chain.model
        scatters_gain = "gain" in self._scatter and "gain" in self.errors
        streams.draw_spread(
            chosen=np.ones(chains.size, bool),
            streams=chains.streams,
            spread=self._spread,
            nominal=model.params[:, None].copy(),
            sensitivity=model.sensitivity,
            params=chains.params,
            gains=chains.gains if scatters_gain else np.empty(0),
        )
        for coefficient, rows in model.rows.items():
            if _error_of(coefficient) not in self.errors:
                chains.params[rows] = model.params[rows, None]

    def _add_flaws_and_fit(self, chains: ChainBatch, random: np.random.Generator) -> None:
        """Draw the flaws and the fit's errors, and keep the scatter on top of them."""
        model = chains.chain.model
        size = chains.size
        values = self._without_fitted(self._draw_flaws(size, random))
        if self.chain.errors and "fit" in self.errors:
            fitted = drawn(self.chain.errors, model.values_of(self._fitted), size, random)
            values |= zip(self._fitted, fitted, strict=True)

        params = model.variants(list(values), np.reshape([*values.values()], (-1, size)))
        scattered = (model.sensitivity != 0) & (model.params != 0)
        params[scattered] *= chains.params[scattered, :size] / model.params[scattered, None]
        chains.params[:, :size] = params
        if "gain" in self._flaws:
            chains.gains[:] += random.uniform(-1, 1, size) * (self._flaw_level * GAIN_ERROR)

    def _draw_flaws(self, size: int, random: np.random.Generator) -> dict[str, Floats]:
        """Return values (size,) for the parameters that flaws change, by names such as "loop_2"."""
        chain = self.chain
        level = self._flaw_level

        def between(low: float, high: float) -> Floats:
            return random.uniform(level * low, level * high, size)

        def either_way(largest: float) -> Floats:
            return between(-largest, largest)

        values = {}
        if "home_offset" in self._flaws:
            parked = either_way(HOME_OFFSET_ERROR * chain.position_tolerance)
            values["home_offset"] = (chain.home_offset or 0.0) + parked
        if "lag" in self._flaws and chain.lag:
            values["lag"] = chain.lag * (1 + either_way(LAG_ERROR))
        elif "lag" in self._flaws:
            values["lag"] = random.uniform(*self._assumed_lags, size)
            values["servo_damping"] = random.uniform(*SERVO_DAMPING, size)
        for cell, part in enumerate(chain.parts):
            number = cell + 1
            if "loop" in self._flaws and not part.loop:
                switching_force = np.ptp(part.switching_fields) / 2
                values[f"loop_{number}"] = between(0, ASSUMED_LOOP * switching_force)
            if "curve" in self._flaws and isinstance(part.law, Curve):
                values[f"rise_{number}"] = 1 + either_way(CURVE_ERROR)
                values[f"fall_{number}"] = 1 + either_way(CURVE_ERROR)
            if "extrapolation" in self._flaws:
                gentlest, steepest = EXTRAPOLATION_SLOPES
                least_bend, most_bend = EXTRAPOLATION_BENDS
                for side in guessed_sides(chain, cell):
                    log_slope = between(np.log(gentlest), np.log(steepest))
                    values[f"{side}_{number}"] = np.exp(log_slope)
                    values[f"{side}_bend_{number}"] = between(least_bend, most_bend)
        return values


def describe_errors(errors: Iterable[Error]) -> str:
    """Return a sentence that lists these errors with their sizes."""
    return f"Errors drawn: {', '.join(error.text for error in errors) or 'none'}."


def check_selection(noise: Noise, offered: Collection[str]) -> None:
    """Refuse a `noise` that selects an error which is not among those `offered`."""
    if not isinstance(noise, SelectedNoise):
        return
    for name in noise.errors:
        if name not in offered:
            raise InputError(
                f"these trials draw no error called {name!r}: with this chain and noise, "
                f"they draw {', '.join(dict.fromkeys(offered)) or 'none'}"
            )


@lru_cache(32)
def _with_flaws(chain: Chain, shortest_lag: float | None) -> Chain:
    """Return a copy of `chain` whose equations have a term for each assumed flaw.

    With a `shortest_lag` (s), the stage also lags, and the substeps suffice for a lag that short.
    """
    real = RealChain.of(chain)
    if shortest_lag is None:
        return real
    lagging = real.replace(lag=shortest_lag, substeps=None)
    if chain.dt <= chain.scales.dt():
        return lagging
    # A long step holds many such lags. Half the usual substeps still keep the servo stable.
    return lagging.replace(substeps=max(chain.rk4_substeps, math.ceil(lagging.rk4_substeps / 2)))


def _signal_noise(noise: Noise, closed_loop: bool) -> dict[str, Error]:
    errors = {}
    if noise.force_noise:
        text = f"force_noise {_percent(noise.force_noise)} of the limit (rms, in each step)"
        errors["force_noise"] = Error(noise.force_noise, text)
    for name, unit in _SENSORS.items():
        deviation = getattr(noise, name)
        if closed_loop and deviation:
            errors[name] = Error(deviation, f"{name} {deviation:g} {unit} (rms)")
    return errors


def _error_of(coefficient: str) -> str:
    return _ERROR_OF_COEFFICIENT.get(coefficient, coefficient)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
