"""The settings of `hyperparams/pipeline.yml` for one chain, and the phases that they call for."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from gym_bistable.common.errors import InputError, check_keys, real, whole
from gym_bistable.files.text import PathLike
from gym_bistable.physics.chain import Chain
from gym_bistable.training.curriculum import falling_rungs, is_slow, slowness
from gym_bistable.training.recipes import FOLDER, MAX_TIMESTEPS, Recipe, read_yaml

FILE = FOLDER / "pipeline.yml"

PLAN = "planning"
CLONE = "cloning"
DESCEND = "descending"
REPLAN = "planning anew"

# A chain rings if it is lightly damped, and its tolerance on speed is tight.
_LIGHT_DAMPING = 0.2  # in natural dampings
_TIGHT = 0.5  # the distance covered in a swing at the tolerated speed, in position tolerances

_MAY_BE_ZERO = {
    *("tries", "guesses", "calm", "frailty_price", "cloning_updates", "most_force"),
    *("free_starts", "priority", "pull", "tracking", "limits"),
}
_SHARES = {"thrust", "room", "aim", "coupling_aim", "free_starts", "hurry", "free_use"}
_GRADIENT_KEYS = {
    *("n_timesteps", "n_envs", "net_arch", "learning_rate"),
    *("ratio", "speed", "knee", "floor", "clip"),
}


@dataclass(frozen=True)
class Pipeline:
    """The pipeline's settings for one chain. `hyperparams/pipeline.yml` explains each of them."""

    net_arch: list[int]
    input_gain: float

    # Demonstrations.
    tries: int  # the planner's passes over the transitions
    guesses: int  # fresh starts for each transition, in one pass
    most_planned: int
    most_replanned: int
    thrust: float  # the share of the largest command that a path may use
    most_force: float  # a cap on a path's force, in switching forces; 0 sets none
    room: float  # the share of the room to each limit that a path may use
    aim: float  # how near its target a path ends, in tolerances
    coupling_aim: float
    calm: float  # the weight of the squared actions, when a rig's path is smoothed
    slower: float  # a rig's path is also tried with this many times its steps
    frailty_price: float  # how much failing under noise counts against a path

    # The tracking regulator.
    end_weight: float
    action_weight: float
    limit_weight: float
    tail: int  # the steps at rest in the target that end each path
    tube: float  # how far a state may stray from its path, in the paths' standard deviations

    # Behaviour cloning.
    cloning_updates: int
    cloning_rate: float
    cloning_batch: int
    samples_per_step: int
    most_samples: int
    action_noise: float
    huber: float  # the error in an action beyond which the loss is linear

    # The analytic policy gradient, and its cost.
    rounds: int
    updates: int
    learning_rate: float
    highest_rate: float
    n_envs: int
    free_starts: float  # the share of rollouts that start as episodes do, and not at rest
    priority: float  # a failing transition is drawn up to 1 + priority times as often
    hurry: float  # the share of a held transition's steps after which its distance costs
    window: float  # how long that distance costs, as a share of the steps before
    tracking: float  # the weight of a failing transition's distance from its path
    pull: float  # the norm of the added cloning gradient, relative to the policy gradient's
    ratio: float  # each spring's weight, over that of the next one from the wall
    speed: float  # the weight of a squared velocity, relative to a squared deformation
    knee: float  # the distance beyond which the cost is logarithmic
    floor: float  # the distance below which the cost is quadratic
    clip: float  # the largest norm of a rollout's gradient by its state
    limits: float  # the weight of a limit's use beyond `free_use`
    free_use: float  # the use of a limit that costs nothing
    gentle: float  # the excess over `free_use` beyond which its cost is linear
    most_slowness: float
    rate_power: float  # the learning rate is divided by the slowness to this power

    # The curriculum on an easier copy of the chain.
    curriculum: bool
    first_damping: float
    easy_rounds: int
    easy_updates: int
    last_updates: int
    easy_rate: float
    rung_decay: float
    later_cost: dict[str, float]  # the settings of the cost that change after the first rung

    td3: dict[str, Any]  # empty where no TD3 follows
    rungs: list[float] = dataclasses.field(default_factory=list)  # the curriculum's dampings (kg/s)

    def replace(self, **changes: Any) -> "Pipeline":
        """Return a copy with some settings changed."""
        return dataclasses.replace(self, **changes)

    def __str__(self) -> str:
        """Say in one sentence what the pipeline will do."""
        first = "plan paths, clone their feedback, then " if self.cloning_updates else ""
        if self.rungs:
            first = f"learn an easier chain at {len(self.rungs)} dampings, then "
        return (
            f"Pipeline: {first}descend through the simulator until every transition holds, or "
            f"{self.rounds} rounds of {self.updates:,} updates are spent; then TD3."
        )


def is_pipeline(path: PathLike) -> bool:
    """Return whether a YAML file has the pipeline's settings, and not a zoo recipe."""
    return bool(read_yaml(path).keys() & read_yaml(FILE).keys())


def pipeline_for(
    chain: Chain, warm: bool = False, path: PathLike | None = None, **own: Any
) -> Pipeline:
    """Return the shipped settings, overruled by those in the file `path`, and then by `own`."""
    shipped = read_yaml(FILE)
    defaults = shipped["pipeline"]
    section_names = _fitting_sections(chain, warm)
    values = _merged(shipped, section_names, defaults)
    if path:
        from_file = _merged(_read_users_file(path, shipped), section_names, defaults)
        if warm and "net_arch" in from_file:
            warnings.warn(f"{path}: a warm start keeps its agent's net_arch", stacklevel=2)
        values |= from_file
    values |= _checked(own, defaults)
    return _scaled_to_chain(Pipeline(**values), chain)


def _fitting_sections(chain: Chain, warm: bool) -> list[str]:
    """Return the sections that apply to `chain`. A later one overrules an earlier one."""
    is_rig = not chain.structure.unconstrained
    applies = {
        "pipeline": True,
        "slow": not is_rig and is_slow(chain),
        "four_springs": not is_rig and chain.n >= 4,
        "ringing": not is_rig and chain.n < 5 and _rings(chain),
        "five_springs": not is_rig and chain.n >= 5,
        "six_springs": not is_rig and chain.n >= 6,
        "rig": is_rig,
        "long_rig": is_rig and chain.n >= 4,
        "warm_start": warm,
    }
    return [name for name in applies if applies[name]]


def _rings(chain: Chain) -> bool:
    """Return whether `chain` is lightly damped, and must yet come to rest very finely."""
    swing = chain.velocity_tolerance * chain.scales.swing_time
    is_tight = swing < _TIGHT * chain.position_tolerance
    return is_tight and chain.eta < _LIGHT_DAMPING * chain.natural_damping


def _merged(
    sections: Mapping[str, Any], names: list[str], defaults: Mapping[str, Any]
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name in names:
        values |= _checked(sections.get(name, {}), defaults)
    return values


def _read_users_file(path: PathLike, shipped: Mapping[str, Any]) -> dict[str, Any]:
    """Return a file's sections. All are checked, even those that do not apply to the chain."""
    sections = read_yaml(path)
    try:
        check_keys(sections, shipped)
        for section in sections.values():
            _checked(section, shipped["pipeline"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return sections


def _scaled_to_chain(settings: Pipeline, chain: Chain) -> Pipeline:
    """Learn more gently on a slow chain, and turn `most_force` into a share of the drive."""
    slow = min(max(slowness(chain), 1.0), settings.most_slowness)
    learning_rate = min(settings.learning_rate / slow**settings.rate_power, settings.highest_rate)
    thrust = settings.thrust
    if settings.most_force:
        switching_force = max(float(abs(part.switching_fields).max()) for part in chain.parts)
        thrust = min(thrust, settings.most_force * switching_force / chain.scales.drive_force)
    return settings.replace(
        learning_rate=learning_rate,
        cloning_updates=round(settings.cloning_updates * slow),
        thrust=thrust,
        rungs=falling_rungs(chain, settings.first_damping) if settings.curriculum else [],
    )


def stored_pipeline(chain: Chain, stored: Mapping[str, Any]) -> Pipeline:
    """Return the settings that a run has stored. Format 2 has only a few, under other names."""
    values = {"rungs": [], **stored}
    if "width" in values:
        values["net_arch"] = [values.pop("width")] * 3
        values["cloning_updates"] = values.pop("lessons")
        values["learning_rate"] = values.pop("rate")
    return pipeline_for(chain).replace(**values)


def gradient_only(chain: Chain, recipe: Recipe) -> Pipeline:
    """Return the settings for an entry of `gradient.yml`: one round of its `n_timesteps`."""
    required = recipe.keys() - {"env_kwargs", "limits"}
    if wrong := required ^ _GRADIENT_KEYS:
        keys = ", ".join(sorted(_GRADIENT_KEYS))
        raise InputError(f"a gradient recipe has the keys {keys}: check {min(wrong)!r}")
    base = pipeline_for(chain)
    own = _checked({key: recipe[key] for key in recipe.keys() & vars(base)}, vars(base))
    if "limits" in own:  # in that file it weighs the mean over a rollout, and here each step
        own["limits"] /= chain.scales.usual_steps(chain.dt)
    return base.replace(**own, tries=0, cloning_updates=0, rounds=1, rungs=[], td3={})


def _checked(section: object, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return a section's values, or refuse an unknown key or a bad value."""
    if not isinstance(section, Mapping):
        raise InputError(f"a section holds settings, not {section!r}")
    check_keys(section, defaults)
    if isinstance(section.get("later_cost"), Mapping):
        _checked(section["later_cost"], defaults)
    return {key: _checked_value(key, section[key], defaults[key]) for key in section}


def _checked_value(key: str, value: Any, default: object) -> Any:
    """Return `value`, or refuse it if it is not of its default's kind or is out of range."""
    if isinstance(default, float):
        number = real(key, value, zero_ok=key in _MAY_BE_ZERO)
        if key in _SHARES and number > 1:
            raise InputError(f"{key} is a share, at most 1, not {number:g}")
        return number
    if type(default) is int:
        lowest = 0 if key in _MAY_BE_ZERO else 1
        return whole(key, value, lowest, 1024 if key == "n_envs" else 10**8)
    if not isinstance(value, type(default)):
        raise InputError(f"{key} must be like {default!r}, not {value!r}")
    if isinstance(value, list):
        whole("the number of widths in net_arch", len(value), 1, 8)
        return [whole("a width", width, 1, 1024) for width in value]
    if key == "td3" and isinstance(value, dict):
        whole("n_timesteps in td3", value.get("n_timesteps"), 1, MAX_TIMESTEPS)
    return value


class Phase(NamedTuple):
    """One part of a run: its kind, such as `PLAN`, and the settings that it uses."""

    kind: str
    settings: Pipeline
    rung: float | None = None  # the damping (kg/s) of an easier copy, or None for the chain itself


def phases(settings: Pipeline) -> list[Phase]:
    """List a run's phases. A rung's later ones are skipped once all holds after a descent."""
    if settings.rungs:
        return _curriculum_phases(settings)
    listed = []
    if settings.tries:
        listed.append(Phase(PLAN if settings.cloning_updates else REPLAN, settings))
    if settings.cloning_updates:
        cloning = settings.replace(
            updates=settings.cloning_updates, learning_rate=settings.cloning_rate
        )
        listed.append(Phase(CLONE, cloning))
    listed.append(Phase(DESCEND, settings))
    later = settings.replace(
        tries=math.ceil(settings.tries / 2), learning_rate=settings.learning_rate / 2
    )
    for _ in range(settings.rounds - 1):
        listed += [Phase(REPLAN, later), Phase(DESCEND, later)]
    return listed


def _curriculum_phases(settings: Pipeline) -> list[Phase]:
    """List the descents on each rung of the easier copy, and then on the chain itself."""
    first_rung, *lower_rungs = settings.rungs
    more_rounds = settings.easy_rounds - 1

    # Only the first rung plans. Further down, following a few paths undoes the others.
    easy = settings.replace(
        tries=1, updates=settings.easy_updates, learning_rate=settings.easy_rate
    )
    listed = [Phase(DESCEND, easy, first_rung)]
    listed += [Phase(REPLAN, easy, first_rung), Phase(DESCEND, easy, first_rung)] * more_rounds

    later = settings.replace(**settings.later_cost)
    for depth, rung in enumerate(lower_rungs, 1):
        on_rung = later.replace(learning_rate=later.easy_rate * later.rung_decay**depth)
        listed.append(Phase(DESCEND, on_rung, rung))
        if depth == len(lower_rungs):
            longer = on_rung.replace(updates=later.last_updates)
            listed += [Phase(DESCEND, longer, rung)] * more_rounds
    return listed + [Phase(DESCEND, later)] * later.rounds
