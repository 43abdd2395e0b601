"""Transfers an SB3 model from an easy chain to a hard one.

Begin with `callback`. It changes the environments through either a `ladder` or a `ramp`.
"""

from gym_bistable.training.sb3.transfer.callback import TransferCallback

__all__ = ["TransferCallback"]
