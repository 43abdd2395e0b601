"""The rule by which `write` and `export` decide not to save a waveform."""

from gym_bistable.control.bench import USABLE


def reason_to_withhold(method: str, survival: float, sampling_fault: str) -> str:
    """Return why a waveform must not be saved, or an empty string if it may be.

    Args:
        method: The method that was asked for. Only "sturdy" promises a waveform that survives.
        survival: The share of trials that the waveform survived, from 0 to 1.
        sampling_fault: How sampling at the chosen rate spoils it. Empty if it does not.
    """
    if sampling_fault:
        return sampling_fault
    if method == "sturdy" and survival < USABLE:
        return f"The best waveform that was found survives only {survival:.0%} of trials."
    return ""
