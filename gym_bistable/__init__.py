"""Write bits into a chain of bistable springs. Importing this registers the environments."""

import lazy_loader as _lazy

from gym_bistable.envs.registration import register as _register

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

_register()
