"""`export`: a robust waveform for each transition that a laboratory needs."""

import threading
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import as_completed
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gym_bistable.api.controller import Controller
from gym_bistable.api.export_folder import TABLE, ExportFolder, Waveform
from gym_bistable.api.sampling import checked_waveform
from gym_bistable.api.transition_patterns import TransitionPatterns, matching_transitions
from gym_bistable.api.withholding import reason_to_withhold
from gym_bistable.common.errors import InputError, whole
from gym_bistable.common.progress import Progress, silent
from gym_bistable.common.threads import stoppable_pool
from gym_bistable.control.bench import TRIALS
from gym_bistable.control.protocol import Protocol
from gym_bistable.control.protocol_file import checked_rate, checked_scale, save_protocol
from gym_bistable.control.reliability import SAFE
from gym_bistable.files.guard import PROTOCOL, check_output
from gym_bistable.files.text import PathLike
from gym_bistable.physics.chain import Chain, check_chain
from gym_bistable.physics.states import Transition
from gym_bistable.physics.statics.scored import transitions_of
from gym_bistable.planning.monitor import Monitor
from gym_bistable.simulation.errors import ErrorModel
from gym_bistable.simulation.noise import MAX_TRIALS, Noise, checked_noise, select_errors


@dataclass(frozen=True, repr=False)
class Export:
    """The result of `export`.

    Attributes:
        folder: Where the files and their table are.
        waveforms: The outcome for each transition that was asked for.
    """

    folder: Path
    waveforms: Sequence[Waveform]

    @property
    def complete(self) -> bool:
        """Whether every transition has its file."""
        return all(waveform.file for waveform in self.waveforms)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON can store it."""
        waveforms = [asdict(waveform) for waveform in self.waveforms]
        return {"table": str(self.folder / TABLE), "waveforms": waveforms}

    def __repr__(self) -> str:
        shares = [waveform.survival for waveform in self.waveforms if waveform.file]
        text = f"{len(shares)}/{len(self.waveforms)} waveforms in {self.folder}."
        if shares:
            text += f" They survive {np.mean(shares):.1%} of trials, the worst {min(shares):.1%}."
        return text


def export(
    chain: Chain,
    out: PathLike,
    rate: float | str,
    *,
    scale: str | None = None,
    transitions: TransitionPatterns | None = None,
    sample: int | None = None,
    seed: int = 0,
    effort: float = 1.0,
    time_limit: float | None = None,
    trials: int = TRIALS,
    noise: Noise | None = None,
    errors: str | Iterable[str] | None = None,
    progress: Progress = silent,
) -> Export:
    """Save a robust waveform for each transition in a folder, with a table of them all.

    It uses every core. The same call goes on with a folder that was left unfinished, and makes
    again any file that is damaged. A later call may add other transitions, or allow more time.

    Args:
        chain: The rig.
        out: A new folder, or one from a call with the same chain and settings.
        rate: Samples per second (Hz).
        scale: The device's own unit, as in "2 N/V" or "10 mm/V". A stage gets accelerations in
            place of positions with "10 m/s^2/V", "1 g/V" or just "m/s^2".
        transitions: Only these, as in "0000:*,*:0000", where * is every other state. A list of
            such patterns, or of (start, target) pairs, will do too.
        sample: Only this many transitions, chosen at random from all.
        seed: For the planner, the sample and the trials.
        effort: Search this many times as long.
        time_limit: End each transition's search after this many seconds, at its best so far.
        trials: For each waveform. There may be ten million in all.
        noise: The errors to survive. By default, a usual bench's.
        errors: Plan for and draw only these, such as `["mass", "scale"]`.
        progress: Is told how many waveforms are done.

    Returns:
        Each transition's file, duration, peak load and survival. A waveform that survives under
        half of its trials gets no file, so check `complete`.

    Raises:
        InputError: If an argument is bad or past its limit, or the folder has other contents.
    """
    check_chain(chain)
    hertz = checked_rate(rate, chain)
    checked_scale(scale, chain)
    noise = select_errors(checked_noise(noise, chain), errors)
    ErrorModel(chain, noise)  # refuses an error that this chain does not have
    controller = Controller.pick(chain, None, "sturdy", seed, effort, noise, time_limit)
    if transitions is None:
        wanted = transitions_of(chain, sample, seed)
    elif sample is None:
        wanted = matching_transitions(chain, transitions)
    else:
        raise InputError("give --transitions or --sample, not both")
    whole(f"trials, for each of {len(wanted):,} transitions,", trials, 1, MAX_TRIALS // len(wanted))

    settings = {"rate": hertz, "scale": scale, "noise": noise.to_dict()}
    settings |= {"seed": seed, "effort": controller.effort, "trials": trials}
    folder = ExportFolder(out, chain, settings)
    folder.check_usable()
    stop = threading.Event()
    maker = _WaveformMaker(controller, hertz, scale, trials, stop)
    with folder.claim(), stoppable_pool(stop) as pool:
        folder.resume()
        missing = [transition for transition in wanted if not folder.has_file(transition)]
        jobs = [pool.submit(maker.make, ends, folder.file_of(ends)) for ends in missing]
        n_done = len(wanted) - len(missing)
        for job in as_completed(jobs):
            folder.add(job.result())
            n_done += 1
            progress(n_done, len(wanted), "waveforms")

    waveforms = [folder.waveforms[transition] for transition in wanted]
    weak = [f"{x.start} → {x.target}" for x in waveforms if x.file and x.survival < SAFE]
    if weak:
        warnings.warn(f"these survive under {SAFE:.0%} of trials: {', '.join(weak)}", stacklevel=2)
    return Export(folder.path, waveforms)


@dataclass(frozen=True)
class _WaveformMaker:
    """Plans, tries and saves one transition at a time, in any thread."""

    controller: Controller
    rate: float
    scale: str | None
    trials: int
    stop: threading.Event

    def make(self, transition: Transition, path: Path) -> Waveform:
        start, target = transition
        controller = self.controller
        monitor = Monitor(controller.time_limit, silent, self.stop)
        try:
            check_output(path, PROTOCOL)
            protocol = controller.plan(transition, monitor)
        except InputError as error:  # such as a state that rests past a limit
            return Waveform(start, target, fault=str(error))
        if self.stop.is_set():
            return Waveform(start, target, fault="The export was stopped.")
        if not protocol.holds:
            advice = "`write` names the limit that binds"
            if monitor.expired:
                advice = "allow a longer --time-limit"
            return Waveform(start, target, fault=f"No protocol was found: {advice}.")

        bench, sampling_fault = checked_waveform(
            protocol, self.rate, self.trials, controller.noise, controller.seed, self.scale
        )
        if fault := reason_to_withhold("sturdy", bench.share, sampling_fault):
            return Waveform(start, target, survival=bench.share, fault=fault)
        save_protocol(protocol, path, self.rate, scale=self.scale)
        return Waveform(
            start,
            target,
            file=str(path),
            duration=_to_four_digits(protocol.times[-1]),
            peak_load=_to_four_digits(_peak_load(protocol)),
            survival=bench.share,
        )


def _peak_load(protocol: Protocol) -> float:
    states = protocol.fine_states
    loads = [part.load(states[:, cell]) for cell, part in enumerate(protocol.chain.parts)]
    return float(np.abs(loads).max())


def _to_four_digits(value: float) -> float:
    return float(f"{value:.4g}")
