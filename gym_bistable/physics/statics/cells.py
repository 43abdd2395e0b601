"""How each cell rings, and what it asks of the drive: the figures by which to judge a design."""

import math
from dataclasses import dataclass
from typing import Any

from gym_bistable.physics.cell import ResolvedCell, plain
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.statics.methods import is_series


@dataclass(frozen=True)
class CellFigures:
    """One spring and the mass that it moves, taken alone, without neighbours or couplings.

    A frequency and its damping ratio are None where the constant loads leave no such well.

    Attributes:
        frequency: The undamped natural frequency (Hz) in the well of bit 0.
        damping_ratio: The damping by the dashpot and the drag in that well, where 1 is critical.
        frequency_in_1: The frequency (Hz) in the well of bit 1.
        damping_ratio_in_1: The damping ratio in the well of bit 1.
        switching_command: The steady commands that flip the cell to 0 and to 1: forces (N), or a
            stage's accelerations (m/s²). None on a lattice, and in series under a stage, where
            the state of the other cells decides.
    """

    frequency: float | None
    damping_ratio: float | None
    frequency_in_1: float | None
    damping_ratio_in_1: float | None
    switching_command: list[float] | None

    def _wells(self) -> list[tuple[float, float]]:
        """Return the frequency (Hz) and the damping ratio of each well that exists."""
        wells = [
            (self.frequency, self.damping_ratio),
            (self.frequency_in_1, self.damping_ratio_in_1),
        ]
        return [(hertz, ratio) for hertz, ratio in wells if hertz is not None and ratio is not None]


def cell_figures(chain: Chain) -> list[CellFigures]:
    """Return the figures of each cell of `chain`."""
    topology = chain.structure.topology
    figures = []
    for part, spring, tension in zip(
        chain.parts, topology.springs, chain.model.tensions.tolist(), strict=True
    ):
        is_inner = topology.masses[spring.far].inner
        mass = part.inner_mass if is_inner else part.mass
        damping = part.dashpot if is_inner else part.dashpot + part.eta
        frequency_in_0, damping_ratio_in_0 = _ringing(part, 0, tension, mass, damping)
        frequency_in_1, damping_ratio_in_1 = _ringing(part, 1, tension, mass, damping)
        figures.append(
            CellFigures(
                frequency=frequency_in_0,
                damping_ratio=damping_ratio_in_0,
                frequency_in_1=frequency_in_1,
                damping_ratio_in_1=damping_ratio_in_1,
                switching_command=_switching_command(chain, part, tension, mass),
            )
        )
    return figures


def drive_limits(chain: Chain) -> dict[str, Any]:
    """Return the limits that are set on the drive, in SI units, by their keys in a chain file."""
    keys = chain.model.drive.key, "max_speed", "max_jerk", "travel"
    return {key: plain(getattr(chain, key)) for key in keys if getattr(chain, key) is not None}


def decay_time(chain: Chain) -> float:
    """Return the time (s) in which the slowest cell's ringing falls by a factor of e."""
    slowest_rate = math.inf
    for cell in cell_figures(chain):
        for frequency, ratio in cell._wells():
            overdamping = math.sqrt(max(ratio**2 - 1, 0.0))
            slowest_rate = min(slowest_rate, 2 * math.pi * frequency * (ratio - overdamping))
    return 1 / slowest_rate if slowest_rate > 0 else math.inf


def _ringing(
    part: ResolvedCell, bit: int, tension: float, mass: float, damping: float
) -> tuple[float | None, float | None]:
    """Return the frequency (Hz) and the damping ratio in the well of `bit`, under `tension` (N)."""
    from scipy.optimize import brentq

    down, up = part.switching_fields
    has_well = tension > down if bit else tension < up
    if not has_well:
        return None, None
    # The spring rests between the end of its stable branch and a point with ample tension.
    edge = part.law.turning_points[1 - bit]
    beyond = part.reach(up - down + abs(tension - part.bias), about=part.bias)[bit]
    rest = brentq(lambda u: part.load(u) - tension, edge, beyond, xtol=1e-12 * part.spacing)
    stiffness = float(part.slope(rest))
    if stiffness <= 0:  # a dip in a measured curve
        return None, None
    angular_frequency = math.sqrt(stiffness / mass)
    return angular_frequency / (2 * math.pi), damping / (2 * mass * angular_frequency)


def _switching_command(
    chain: Chain, part: ResolvedCell, tension: float, mass: float
) -> list[float] | None:
    """Return the steady commands that flip a cell to 0 and to 1, or None if other cells decide."""
    structure = chain.structure
    forces = part.switching_fields - tension
    if not structure.is_ungrounded:
        feels_the_command = is_series(structure) and not structure.stage
        return forces.tolist() if feels_the_command else None
    # The mass lags behind its mount, so an acceleration backward pulls it forward.
    accelerations = -forces / mass
    if structure.stage:
        return accelerations.tolist()
    return (accelerations * chain.scales.masses.sum()).tolist()
