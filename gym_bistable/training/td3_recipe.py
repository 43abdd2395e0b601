"""Fits the shipped TD3 recipe to a user's own chain."""

from gym_bistable.envs.settings import Settings
from gym_bistable.physics.chain import Chain
from gym_bistable.training.curriculum import is_slow, slowness
from gym_bistable.training.damping_ramp import initial_losses
from gym_bistable.training.recipes import FOLDER, Recipe, load_recipe

PLAIN_FILE = FOLDER / "td3_plain.yml"

RAMP_BUDGET = 2.0  # the factor on the training steps of a lightly damped chain
LONG_RAMP = 0.5  # the share of the run over which such a chain's damping falls
MOST_BUDGET = 6.0  # the largest factor on an entry's steps
MOST_HORIZON = 4.0  # the largest factor on an entry's horizon
MOST_SMOOTHING = 1.5  # the change of speed, in tolerances, that the target's noise may cause

# A trained actor is refined gently. With fewer environments, a short stage of a transfer still has
# whole episodes and enough updates.
WARM_START_RATE = 0.15  # as a share of the entry's learning rate
WARM_START_ENVS = 128

_RAMP_CALLBACK = "gym_bistable.training.TransferCallback"


def nearest_entry(chain: Chain) -> str:
    """Return the id whose entry in `td3.yml` has the width and the budget that suit `chain`."""
    if not chain.structure.unconstrained:
        by_layout = {"series": "BistableShells-v1", "table": "BistableTable-v0"}
        return by_layout.get(chain.layout, "BistableMassInMass-v1")
    if chain.n <= 3:
        return "BistableChain-v0"
    if chain.n == 4 and not initial_losses(chain):  # light damping needs the wider network
        return "BistableChain4-v0"
    return "BistableChain6-v0" if chain.n <= 6 else "BistableChain8-v0"


def recipe_for(chain: Chain, env_id: str | None = None, *, is_warm_start: bool = False) -> Recipe:
    """Return the entry of `env_id`, or else the nearest one, with a budget that suits `chain`.

    A chain gets more steps than the entry's own chain if its protocols take more control steps, and
    if it needs a ramp of damping where that chain needs none. A warm start needs no ramp.
    The noise that smooths TD3's target is lowered where it would blur the success rule.
    """
    env_id, recipe = load_recipe(env_id or nearest_entry(chain))
    ramps = [
        callback[_RAMP_CALLBACK]
        for callback in recipe["callback"]
        if isinstance(callback, dict) and _RAMP_CALLBACK in callback
    ]
    if not ramps:  # the entries of the Paper and Varied ids
        return recipe
    if is_warm_start:
        ramps[0]["ramp"] = 0.0
        _scale_learning_rate(recipe, WARM_START_RATE)
        recipe["n_envs"] = WARM_START_ENVS

    entry_chain = Settings.of_id(env_id, {}).chain
    factor = chain.scales.usual_steps(chain.dt) / entry_chain.scales.usual_steps(entry_chain.dt)
    if initial_losses(chain) and not initial_losses(entry_chain):
        factor *= RAMP_BUDGET
        if not is_warm_start:
            ramps[0]["ramp"] = LONG_RAMP
    factor = min(max(1.0, factor), MOST_BUDGET)
    recipe["n_timesteps"] = int(round(recipe["n_timesteps"] * factor, -4))
    smoothing = min(recipe["target_policy_noise"], MOST_SMOOTHING / _speed_change_per_step(chain))
    recipe["target_policy_noise"] = round(smoothing, 4)
    _lengthen_horizon(recipe, chain)
    return recipe


def _lengthen_horizon(recipe: Recipe, chain: Chain) -> None:
    """Let the critic of a slow, well damped chain look as many swings ahead as usual.

    Otherwise an inner bit would take too long to set, and the agent would leave it wrong. A lightly
    damped chain learns worse with a longer horizon, and on a rig a breach would cost too little.
    """
    if not chain.structure.unconstrained or not is_slow(chain) or initial_losses(chain):
        return
    factor = min(slowness(chain), MOST_HORIZON)
    recipe["gamma"] = round(1 - (1 - recipe["gamma"]) / factor, 4)
    recipe["n_steps"] = round(recipe["n_steps"] * factor)
    # At the usual rate, a new actor often runs into the drive's limit and stays there.
    _scale_learning_rate(recipe, 1 / factor)


def _scale_learning_rate(recipe: Recipe, factor: float) -> None:
    first_rate = float(recipe["learning_rate"].removeprefix("lin_"))
    recipe["learning_rate"] = f"lin_{factor * first_rate:.3g}"


def _speed_change_per_step(chain: Chain) -> float:
    """Return the speed, in tolerances, that one step of the full command gives a mass."""
    acceleration = chain.scales.drive_force / chain.scales.moved_mass
    return acceleration * chain.dt / chain.velocity_tolerance
