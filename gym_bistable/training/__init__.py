"""Everything that learns: SB3's TD3, rl-zoo3, Optuna, and training through the simulator."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
