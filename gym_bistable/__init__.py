"""Write bits into a chain of bistable springs. Importing this registers the environments."""

from gym_bistable.common.lazy import attach as _attach
from gym_bistable.envs.registration import register as _register

__version__ = "0.4.0"

__getattr__, __dir__, __all__ = _attach(__name__, __file__)

_register()
