"""The environments' keyword arguments, checked and gathered."""

import difflib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from gym_bistable.common.errors import InputError, real
from gym_bistable.descriptions.chain_file import load_chain
from gym_bistable.envs.observations import OBSERVATIONS
from gym_bistable.envs.readings import Choice, check_choice
from gym_bistable.envs.registration import IDS
from gym_bistable.envs.rewards import REWARDS
from gym_bistable.envs.task import Noise, check_tolerances
from gym_bistable.files.text import PathLike
from gym_bistable.physics import parameters
from gym_bistable.physics.chain import KEYS, Chain, is_paper_model
from gym_bistable.physics.family import Family, Ranges, checked_ranges

# The chain's parameters that may change while an environment runs.
CARRIED = parameters.keys_with(parameters.CARRIED)
# The settings of the task and of the noise that may change too.
CURRICULUM_SETTINGS = ("rest_share", "position_noise", "velocity_noise", "force_noise", "spread")
ADJUSTABLE = (*CARRIED, *CURRICULUM_SETTINGS)

# Every keyword of the task, with the version of a run's file in which it first appears.
_FORMAT_OF_KEY = {
    "observation": 1,
    "rest_share": 1,
    "require_hold": 1,
    "vary": 3,
    "observe_parameters": 3,
    "limit_penalty": 3,
    "end_on_breach": 3,
    "reward": 4,
    "revisit_share": 4,
}


class UnknownArgumentError(InputError, TypeError):
    """An unknown keyword. TorchRL and others withdraw one when they see Python's usual words."""


def check_adjustable(name: str) -> str:
    """Return `name`, or refuse it if it cannot change while an environment runs."""
    if name not in ADJUSTABLE:
        raise InputError(f"the parameter must be one of {', '.join(ADJUSTABLE)}, not {name!r}")
    return name


def check_no_jerk_limit(chain: Chain) -> Chain:
    """Return `chain`, or refuse its `max_jerk`, which no environment or agent can enforce."""
    if chain.max_jerk:
        raise InputError(
            "only the planners keep to max_jerk: leave it out to train or use an agent"
        )
    return chain


@dataclass(frozen=True)
class Settings:
    """Everything that defines an environment."""

    chain: Chain
    observation: Choice = "relative"
    rest_share: float = 0.5
    require_hold: bool = False
    noise: Noise = field(default_factory=Noise)
    vary: Ranges | None = None
    observe_parameters: bool = False
    limit_penalty: float = 1.0
    end_on_breach: bool = False
    reward: Choice = "paper"
    revisit_share: float = 0.0

    def __post_init__(self) -> None:
        check_tolerances(self.chain)
        check_choice("observation", self.observation, OBSERVATIONS)
        check_choice("reward", self.reward, REWARDS)
        for name in ("rest_share", "revisit_share"):
            share = getattr(self, name)
            if real(name, share, zero_ok=True) > 1:
                raise InputError(f"{name} must be from 0 to 1, not {share}")
        for name in ("require_hold", "observe_parameters", "end_on_breach"):
            flag = getattr(self, name)
            if not isinstance(flag, bool):
                raise InputError(f"{name} must be True or False, not {flag!r}")
        if not isinstance(self.limit_penalty, bool):
            real("limit_penalty", self.limit_penalty, zero_ok=True)
        self._check_vary()

    def _check_vary(self) -> None:
        """Check the ranges in `vary`, and store them in their standard form."""
        ranges = None if self.vary is None else checked_ranges(self.vary, self.chain.n)
        object.__setattr__(self, "vary", ranges or None)
        if self.observe_parameters and not ranges:
            raise InputError("observe_parameters shows what varies: give vary too")
        if ranges and self.noise.needs_estimate:
            raise InputError("delay and positions_only need one described chain, and so no vary")
        if self.family:
            for chain in self.family.corners:
                check_tolerances(chain)

    @cached_property
    def family(self) -> Family | None:
        """The chains that `vary` draws from, or None if the chain is fixed."""
        return Family(self.chain, self.vary) if self.vary else None

    @property
    def observed(self) -> Ranges | None:
        """The ranges of the parameters that a policy sees."""
        return self.vary if self.observe_parameters else None

    @property
    def format(self) -> int:
        """The oldest version of a run's file that can hold these settings."""
        versions = [_FORMAT_OF_KEY.get(key, 1) for key in self.stored_keywords()]
        if self.observation not in ("relative", "paper"):
            versions.append(4)
        return max(self.chain.format, *versions)

    def setting(self, name: str) -> Any:
        """Return the present value of one of `ADJUSTABLE`."""
        if name in CARRIED:
            return getattr(self.chain, name)
        if name in _FORMAT_OF_KEY:
            return getattr(self, name)
        return getattr(self.noise, name)

    def with_setting(self, name: str, value: Any) -> "Settings":
        """Return a copy with another value for one of `ADJUSTABLE`."""
        if name in CARRIED:
            return replace(self, chain=self.chain.replace(**{name: value}))
        if name in _FORMAT_OF_KEY:
            return replace(self, **{name: value})
        return replace(self, noise=replace(self.noise, **{name: value}))

    @classmethod
    def from_keywords(
        cls,
        chain: Chain | PathLike | Mapping[str, Any] | None = None,
        springs: int = 3,
        **keywords: Any,
    ) -> "Settings":
        """Build settings from an environment's keywords, which override the values in `chain`.

        Without a `chain`, the built-in chain with that many `springs` is used.
        """
        _check_names(keywords)
        noise = Noise(**_selected(keywords, Noise.__dataclass_fields__))
        task = _selected(keywords, _FORMAT_OF_KEY)
        overrides = _selected(keywords, KEYS)
        if isinstance(task.get("vary"), Mapping):
            for name in task["vary"]:
                key, _ = parameters.split_name(str(name))
                if key in overrides:
                    raise InputError(f"{key} is drawn anew for each episode: change vary instead")
        chain = _as_chain(chain, springs).replace(**overrides)
        return cls(check_no_jerk_limit(chain), noise=noise, **task)

    @classmethod
    def of_id(cls, env_id: str, keywords: Mapping[str, Any]) -> "Settings":
        """Return the settings of `gymnasium.make(env_id, **keywords)`."""
        return cls.from_keywords(**{**IDS[env_id], **keywords})

    def keywords(self) -> dict[str, Any]:
        """Return plain values, from which `from_keywords` builds an equal object."""
        if is_paper_model(self.chain) and not self.vary:
            return self.chain.to_dict() | self.task_keywords()
        # Any other chain goes under `chain`, where it replaces the id's own chain completely.
        return {"chain": self.chain.to_dict()} | self.task_keywords()

    def task_keywords(self) -> dict[str, Any]:
        """Return those of `keywords` that do not describe the chain."""
        task = {name: getattr(self, name) for name in _FORMAT_OF_KEY}
        return task | self.noise.to_dict()

    def stored_keywords(self) -> dict[str, Any]:
        """Return `keywords`, without the defaults that an older release would not know."""
        keywords = self.keywords()
        for key, version in _FORMAT_OF_KEY.items():
            if version > 1 and keywords[key] == getattr(Settings, key):
                del keywords[key]
        return keywords


def _check_names(keywords: Iterable[str]) -> None:
    """Refuse an unknown keyword, and suggest the closest known one."""
    known = ["chain", "springs", *_FORMAT_OF_KEY, *Noise.__dataclass_fields__, *KEYS]
    for name in keywords:
        if name in known:
            continue
        close = difflib.get_close_matches(name, known, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"the keywords are {', '.join(known)}"
        raise UnknownArgumentError(
            f"the environment got an unexpected keyword argument {name!r}: {hint}"
        )


def _selected(keywords: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: keywords[name] for name in names if name in keywords}


def _as_chain(chain: object, springs: int) -> Chain:
    if chain is None:
        return Chain.standard(springs)
    if isinstance(chain, Chain):
        return chain
    if isinstance(chain, str | os.PathLike):
        return load_chain(chain)
    if isinstance(chain, Mapping):
        return Chain().replace(**chain)
    raise InputError(f"chain must be a Chain or a chain file's path, not {chain!r}")


def representative_chain(settings: Settings) -> Chain:
    """Return the settings' chain, or the centre of their ranges if `vary` never draws that one."""
    family = settings.family
    if family is None or family.has(settings.chain):
        return settings.chain
    return family.member((family.low + family.high) / 2)
