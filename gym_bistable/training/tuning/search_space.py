"""What `tune` searches. To change a range, edit `SPACE`, or pass your own to `tune`."""

import copy
import re
from collections.abc import Mapping
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.distributions import FloatDistribution as Float
from optuna.distributions import IntDistribution as Int

from gym_bistable.training.recipes import Recipe

Space = Mapping[str, BaseDistribution]

# A name is a key of the zoo's file, unless `read` and `apply` translate it.
SPACE: Space = {
    "learning_rate": Float(0.001, 0.02, log=True),  # at the start; it falls linearly to zero
    "horizon": Float(25, 400, log=True),  # 1 / (1 - gamma), in steps
    "tau": Float(0.01, 0.2, log=True),
    "n_steps": Int(1, 6),
    "batch_size": Int(64, 256, step=32),
    "gradient_steps": Int(4, 16, step=2),
    "policy_delay": Int(1, 3),
    "noise_std": Float(0.1, 0.7, log=True),  # in the noisiest environment
    "lowest_noise": Float(0.003, 0.1, log=True),  # in the quietest
    "target_policy_noise": Float(0.005, 0.2, log=True),
    "rest_share": Float(0.3, 1.0),
    "width": Int(32, 96, step=16),
    "depth": Int(2, 4),
}

NETWORK = ("width", "depth")

_NET_ARCH = r"(?<=net_arch=)\[[\d, ]+\]"


def _noise_spread(recipe: Recipe) -> dict[str, Any]:
    (found,) = (x for x in recipe["callback"] if "NoiseSpread" in str(x))
    (arguments,) = found.values()
    return arguments


def read(recipe: Recipe) -> dict[str, Any]:
    """A recipe as a point of the space."""
    widths = re.findall(r"\d+", re.findall(_NET_ARCH, recipe["policy_kwargs"])[0])
    return {
        **recipe,
        "learning_rate": float(recipe["learning_rate"].removeprefix("lin_")),
        "horizon": 1 / (1 - recipe["gamma"]),
        "lowest_noise": _noise_spread(recipe)["lowest"],
        "rest_share": recipe["env_kwargs"].get("rest_share", 0.5),
        "width": int(widths[0]),
        "depth": len(widths),
    }


def apply(recipe: Recipe, point: Mapping[str, Any]) -> Recipe:
    """A copy of `recipe` at that point, whose numbers are rounded to three digits."""
    p: dict[str, Any] = read(recipe) | {
        k: float(f"{v:.3g}") if isinstance(v, float) else v for k, v in point.items()
    }
    new = copy.deepcopy(recipe)
    new["gamma"] = round(1 - 1 / p.pop("horizon"), 5)
    new["env_kwargs"]["rest_share"] = p.pop("rest_share")
    _noise_spread(new)["lowest"] = p.pop("lowest_noise")
    new["policy_kwargs"] = re.sub(
        _NET_ARCH, str([p.pop("width")] * p.pop("depth")), new["policy_kwargs"]
    )
    new["learning_rate"] = f"lin_{p.pop('learning_rate')}"
    return new | {key: p[key] for key in point if key in p}
