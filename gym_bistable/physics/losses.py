"""A chain's losses in words, for titles and summaries."""

from gym_bistable.physics.chain import Chain

# Each loss's key, its name in a sentence, and its unit.
_LOSSES = (
    ("eta", "η", "kg/s"),
    ("dashpot", "dashpot", "kg/s"),
    ("friction", "friction", "N"),
    ("loop", "loop", "N"),
    ("coupling_dashpot", "coupling dashpot", "kg/s"),
)


def describe_losses(chain: Chain) -> str:
    """Return the losses that `chain` has, as in "η = 2 kg/s" or "dashpot = 1 to 2.5 kg/s"."""
    phrases = []
    for key, name, unit in _LOSSES:
        values = [getattr(part, key) for part in chain.parts]
        lowest, highest = min(values), max(values)
        if highest == 0:
            continue
        amount = f"{lowest:.3g}" if lowest == highest else f"{lowest:.3g} to {highest:.3g}"
        phrases.append(f"{name} = {amount} {unit}")
    return ", ".join(phrases) or "η = 0 kg/s"
