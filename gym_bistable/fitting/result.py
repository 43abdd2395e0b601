"""What a fit found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gym_bistable.files.record import Signal
from gym_bistable.files.table import Table
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.parameters import PARAMETERS

_RUNAWAY = 1e9  # (m) stands for the position of a model that diverged, so that misfits stay finite


@dataclass(frozen=True)
class Parameter:
    """One fitted number. Its values are in the SI unit that `unit` names.

    Attributes:
        name: The key, with the number of its cell or record if it has one, as in "mass_2".
        value: The fitted value.
        error: The standard error of that value.
        before: The value that the fit began from, which is usually the chain's own.
    """

    name: str
    value: float
    error: float
    before: float

    @property
    def unit(self) -> str:
        """The SI unit, such as "kg", or "" for a pure number."""
        key = self.name.rstrip("0123456789").removesuffix("_")
        if key in PARAMETERS:
            return PARAMETERS[key].unit
        return "s" if key == "trigger" else ""

    def to_dict(self) -> dict[str, float | str]:
        """Convert the parameter for JSON.

        Returns:
            Its "value", "error", "before" and "unit".
        """
        return {"value": self.value, "error": self.error, "before": self.before, "unit": self.unit}

    def __str__(self) -> str:
        decimals = max(0, 1 - int(np.floor(np.log10(self.error))))  # two digits of the error
        return f"{self.value:.{decimals}f} ± {self.error:.{decimals}f} {self.unit}".rstrip()


@dataclass(frozen=True)
class Comparison:
    """A record of T frames and M tracks, beside the model that runs open loop under the same drive.

    Each position counts from where that mass rests in the all-zeros state.

    Attributes:
        table: The columns that were read from the record's file.
        start: The bits in which the chain rested as the record began.
        masses: The mass that each track follows, counted from 0.
        times: (T,), the time (s) of each frame.
        recorded: (T, M), the recorded positions (m), with NaN where a frame was lost.
        modelled: (T, M), the model's positions (m).
        glitches: (T, M), True for each position that was left out as a slip of the tracker.
        noise: (M,), the standard deviation (m) of each track's noise.
        switched: For each spring, whether it ever crossed its barrier.
        played: The mass whose own track drove the model, and so shows no misfit, or None.
        drive: The force (N) or the stage's command (m), on the tracks' clock, or None.
    """

    table: Table
    start: str
    masses: Sequence[int]
    times: Floats
    recorded: Floats
    modelled: Floats
    glitches: NDArray[np.bool_]
    noise: Floats
    switched: Sequence[bool]
    played: int | None = None
    drive: Signal | None = None

    @property
    def name(self) -> str:
        """The name of the record's file."""
        return self.table.name

    @property
    def misfit(self) -> Floats:
        """The record minus the model (m), as (T, M), with NaN where a frame is lost or left out."""
        modelled = np.nan_to_num(self.modelled, nan=_RUNAWAY).clip(-_RUNAWAY, _RUNAWAY)
        left_out = self.glitches
        if len(self.masses) > 1:
            left_out = left_out | (np.array(self.masses) == self.played)
        return np.where(left_out, np.nan, self.recorded - modelled)

    @property
    def rms(self) -> float:
        """The root mean square (m) of `misfit`."""
        return float(np.sqrt(np.nanmean(self.misfit**2)))

    def to_dict(self) -> dict[str, Any]:
        """Summarise the comparison for JSON.

        Returns:
            The "file", the "start", the "rms" (m), the number of "glitches", and the "columns" that
            were read.
        """
        return {
            "file": self.name,
            "start": self.start,
            "rms": self.rms,
            "glitches": int(self.glitches.sum()),
            "columns": self.table.to_dict(),
        }


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` found. Print it for a table of the parameters, and a summary.

    Attributes:
        chain: The corrected chain. Its `errors` say how uncertain its parameters still are.
        parameters: Each fitted parameter of the chain, by a name such as "mass_1".
        records: Each record, compared with the fitted model.
        stray_force: The force (N) on a mass that the model leaves unexplained in a control step.
        untold: What the records cannot tell, in words.
        doubts: The reasons not to trust this fit, in words.
        recording: The fitted "camera_scale", and how late (s) each record's tracks were, by a name
            such as "trigger_1".
    """

    chain: Chain
    parameters: Mapping[str, Parameter]
    records: Sequence[Comparison]
    stray_force: float
    untold: Sequence[str]
    doubts: Sequence[str]
    recording: Mapping[str, Parameter]

    @property
    def rms(self) -> float:
        """The root mean square distance (m) from all the records to the model, run open loop."""
        misfits = np.concatenate([record.misfit.ravel() for record in self.records])
        return float(np.sqrt(np.nanmean(misfits**2)))

    @property
    def explained(self) -> bool:
        """Whether the model explains the records, so that there are no `doubts`."""
        return not self.doubts

    def to_dict(self) -> dict[str, Any]:
        """Convert the fit for JSON.

        Returns:
            Each attribute and property by its name, except for `chain`.
        """
        return {
            "rms": self.rms,
            "explained": self.explained,
            "stray_force": self.stray_force,
            "untold": self.untold,
            "doubts": self.doubts,
            "parameters": {name: fitted.to_dict() for name, fitted in self.parameters.items()},
            "recording": {name: fitted.to_dict() for name, fitted in self.recording.items()},
            "records": [record.to_dict() for record in self.records],
        }

    def __str__(self) -> str:
        lines = [*self._parameter_table(), self._misfit_sentence()]
        n_glitches = sum(int(record.glitches.sum()) for record in self.records)
        if n_glitches:
            lines.append(f"Left out as slips of the tracker: {n_glitches:,} of the positions.")
        if self.untold:
            lines.append("The records cannot tell:")
            lines += [f"  - {text}" for text in self.untold]
        return "\n".join(lines)

    __repr__ = __str__

    def _parameter_table(self) -> list[str]:
        # A parameter that all cells share stands under each cell's name, but gets one line.
        distinct = dict.fromkeys([*self.parameters.values(), *self.recording.values()])
        width = max(len(parameter.name) for parameter in distinct)
        lines = [f"  {'':{width}}  {'before':>8}   fitted, with its standard error"]
        for parameter in distinct:
            lines.append(f"  {parameter.name:{width}}  {parameter.before:8.4g}   {parameter}")
        if any(parameter.name.startswith("rise") for parameter in distinct):
            lines.append(
                "The factors `rise` and `fall` multiply a curve before and after its barrier.\n"
                "The values named `below` and `above` reshape its unmeasured ends, and may be far "
                "from their guesses."
            )
        return lines

    def _misfit_sentence(self) -> str:
        track_noises = np.concatenate([record.noise for record in self.records])
        noise = np.sqrt(np.mean(track_noises**2))
        sentence = f"Run open loop, the model is {1e3 * self.rms:.2g} mm rms from the records"
        if len(self.records) > 1:
            each = ", ".join(f"{1e3 * record.rms:.2g}" for record in self.records)
            sentence += f" ({each})"
        return f"{sentence}, whose noise is {1e3 * noise:.2g} mm."
