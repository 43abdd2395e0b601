"""A guess at the unknowns and at the noise, with which the filter can follow a run."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gym_bistable.fitting import kalman
from gym_bistable.fitting.reading import roughness
from gym_bistable.fitting.runs import Run
from gym_bistable.fitting.unknowns import Unknowns
from gym_bistable.fitting.variants import make_variants
from gym_bistable.physics.arithmetic import Floats

# The indices of `Estimate.process`, by what that process noise acts on.
MASSES = 0
COMMANDED_STAGE = 1
UNCOMMANDED_STAGE = 2

# The process noise begins strong, so that the filter keeps to the record while the parameters are
# still far off.
_FIRST_PROCESS_NOISE = (0.5, 0.1, 0.5)

LEAST_TRACK_NOISE = 1e-3  # in position tolerances, so that the fit reads nothing into rounding


class Filtered(NamedTuple):
    """What the filter made of a run with T moments and M tracks."""

    cost: float  # -2 log likelihood
    states: Floats  # (T, S + M) the chain's state, then each track's origin
    innovations: Floats  # (T, M, N + 1) the derivatives by N unknowns, then the weighted innovation


@dataclass
class Estimate:
    """The present guess at everything that a fit finds.

    Attributes:
        unknowns: What is fitted.
        values: (N,), the value of each unknown.
        noise: The standard deviation (m) of each mass's track.
        process: (3,), the process noise: the force that the model leaves unexplained in a control
            step. It is a share of the usual force, or for a stage, of its largest acceleration.
    """

    unknowns: Unknowns
    values: Floats
    noise: Floats
    process: Floats = field(default_factory=lambda: np.array(_FIRST_PROCESS_NOISE))

    @classmethod
    def before(cls, unknowns: Unknowns, runs: Sequence[Run]) -> "Estimate":
        """Return the first guess: the described chain, and the noise that the tracks show."""
        chain = unknowns.full
        noise = np.full(chain.structure.size, LEAST_TRACK_NOISE * chain.position_tolerance)
        for run in runs:
            for mass in run.masses:
                noise[mass] = max(noise[mass], roughness(run.shown.positions[mass]))
        return cls(unknowns, values=unknowns.start, noise=noise)

    def value(self, name: str) -> float:
        """Return the value of the unknown with that name, or 0 if there is none."""
        names = self.unknowns.names
        return float(self.values[names.index(name)]) if name in names else 0.0

    def follow(self, run: Run, derivatives: bool = False) -> Filtered:
        """Run the filter through `run`. The innovations have `derivatives` only if asked."""
        chain = self.unknowns.full
        variants = make_variants(self.unknowns, self.values, run, derivatives)
        inputs = run.filter_inputs(variants, delay=self.value(run.trigger))
        process_variances = self._stray_accelerations(run) ** 2 * chain.dt
        track_variances = self.noise[run.masses] ** 2
        cost, states, innovations = kalman.follow(
            chain.model.handle, inputs, variants, process_variances, track_variances
        )
        return Filtered(cost, states, innovations)

    def _stray_accelerations(self, run: Run) -> Floats:
        """Return the process noise (m/s²) on each number (S,) of the chain's state."""
        chain = self.unknowns.full
        structure = chain.structure
        accelerations = np.zeros(2 * structure.size)
        stray_force = self.process[MASSES] * chain.scales.usual_force
        accelerations[structure.free_velocities] = stray_force / chain.scales.masses
        if structure.stage:
            stage_velocity = structure.size + structure.driven
            accelerations[stage_velocity] = self.process[stage_noise_index(run)] * chain.max_command
        return accelerations

    def open_loop(self, noise: Floats) -> "Estimate":
        """Return a copy with no process noise, so that tracks with that `noise` cannot steer it."""
        return replace(self, noise=noise, process=np.zeros_like(self.process))


def stage_noise_index(run: Run) -> int:
    """Return the index of the process noise that acts on the stage in this run."""
    return UNCOMMANDED_STAGE if run.servo == "off" else COMMANDED_STAGE
