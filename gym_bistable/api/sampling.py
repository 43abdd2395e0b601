"""The check that a sampled waveform gets before it is saved."""

import tempfile
from pathlib import Path

import numpy as np

from gym_bistable.control.bench import bench_test, drive_test, waveform_test
from gym_bistable.control.playback import Replay, replay
from gym_bistable.control.protocol import Protocol
from gym_bistable.control.protocol_file import (
    check_row_count,
    checked_scale,
    sample_waveform,
    save_protocol,
)
from gym_bistable.control.reliability import Reliability
from gym_bistable.files.sources import MAX_ROWS
from gym_bistable.simulation.noise import Noise

_BEARABLE_LOSS = 0.05  # of survival, that sampling may cost
_DOUBLINGS = 7  # of a rate that is too low, which are tried


def checked_waveform(
    protocol: Protocol,
    rate: float | None,
    trials: int,
    noise: Noise | None,
    seed: int,
    scale: str | None = None,
) -> tuple[Reliability, str]:
    """Try the protocol as an instrument would play its samples at `rate` (Hz) and `scale`.

    Returns the trials' result, and "" unless that rate spoils the protocol. The text then says how,
    and which rate does not.
    """
    if rate is None:
        return bench_test([protocol], trials, noise, seed=seed), ""
    check_row_count(protocol.times[-1], rate)

    def try_at(rate: float) -> tuple[Reliability, str]:
        result = _sampled_trials(protocol, rate, scale, trials, noise, seed)
        fault = playback_fault(_replay_samples(protocol, rate, scale), protocol.target)
        if not fault and result.share < 1 - _BEARABLE_LOSS:
            unsampled = bench_test([protocol], trials, noise, seed=seed)
            if result.interval[1] < unsampled.share - _BEARABLE_LOSS:
                fault = f"it survives {result.share:.0%} of trials, and not {unsampled.share:.0%}"
        return result, fault

    result, fault = try_at(rate)
    if not fault:
        return result, ""
    advice = "No higher rate helps."
    for doubling in range(1, _DOUBLINGS + 1):
        higher = rate * 2**doubling
        if higher * protocol.times[-1] >= MAX_ROWS / 2:
            break
        _, higher_fault = try_at(higher)
        if not higher_fault:
            advice = f"It works at --rate {higher:g}."
            break
    return result, f"At {rate:g} Hz the waveform fails: {fault}. {advice}"


def playback_fault(played: Replay, target: str) -> str:
    """Say how a replayed waveform fails to write `target` on the model, or return ""."""
    if played.breach:
        return str(played.breach)
    if not played.holds:
        return f"it ends in {played.state}, and does not hold"
    if played.state != target:
        return f"it ends in {played.state}"
    return ""


def _replay_samples(protocol: Protocol, rate: float, scale: str | None) -> Replay:
    """Replay the very file that would be saved."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "waveform.csv")
        save_protocol(protocol, path, rate, scale=scale)
        return replay(path, protocol.start, protocol.chain, scale=scale)


def _sampled_trials(
    protocol: Protocol, rate: float, scale: str | None, trials: int, noise: Noise | None, seed: int
) -> Reliability:
    signal = checked_scale(scale, protocol.chain).signal
    if signal != "acceleration":
        return waveform_test(protocol, rate, trials, noise, seed)
    accelerations = sample_waveform(protocol, rate, signal)
    return drive_test(
        protocol.chain,
        start=protocol.start,
        target=protocol.target,
        times=np.arange(len(accelerations) + 1) / rate,
        commands=accelerations,
        trials=trials,
        noise=noise,
        seed=seed,
        steps=protocol.steps,
    )
