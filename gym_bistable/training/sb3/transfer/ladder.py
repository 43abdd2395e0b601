"""Moves a model's environments from one rung of a ladder to the next."""

import math
from collections.abc import Sequence

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import EvalCallback

from gym_bistable.common.errors import InputError
from gym_bistable.control.agent import Agent
from gym_bistable.envs.settings import CURRICULUM_SETTINGS
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.parameters import SHARED_KEYS
from gym_bistable.training.curriculum import ladder
from gym_bistable.training.sb3.env_chains import (
    AnyEnv,
    chains_of,
    note_rung,
    set_chains,
    set_parameter,
    settings_of,
)


class Ladder:
    """Plans the way to the `wanted` values of a parameter, and puts the environments on each.

    With no `wanted` values it leads to the environment's own, cell by cell and copy by copy.
    """

    def __init__(self, parameter: str, wanted: Sequence[float], find_way: bool) -> None:
        self.parameter = parameter
        self.wanted = list(wanted)
        self.find_way = find_way
        self._own_chains: list[Chain] = []

    def attach(
        self, model: BaseAlgorithm, evaluators: Sequence[EvalCallback], eval_env: AnyEnv | None
    ) -> None:
        """Take note of the environments, as `learn` begins."""
        assert model.env is not None
        self._model = model
        self._env = model.env
        self._evaluators = evaluators
        self._eval_env = eval_env
        if not self._own_chains:  # a later `learn` finds them on a rung
            self._own_chains = chains_of(self._env)
            self._own_value = settings_of(self._env).setting(self.parameter)

    def plan(self, agent: Agent | None, is_trained: bool) -> list[float]:
        """Return the value of each rung. `is_trained` says that the policy has learned before."""
        name = self.parameter
        settings = settings_of(self._env)
        chain = settings.chain
        if agent is not None:
            agent.on(chain)  # refuses another number of springs
        if not self.wanted and self._own_value is None:
            raise InputError(f"the chain has no one {name} for all its cells: give etas")
        wanted = self.wanted or [self._own_value]
        if name in CURRICULUM_SETTINGS:
            for value in wanted:
                settings.with_setting(name, value)  # refuses a value out of range
            return wanted

        if self.find_way and name == "eta" and not is_trained:
            natural = float(f"{chain.natural_damping:.2g}")
            if natural != wanted[0]:
                wanted = [natural, *wanted]
        if agent is not None:
            start = chain.replace(**{name: getattr(agent.chain, name)})
        elif is_trained:
            start = chain
        else:
            start = chain.replace(**{name: wanted[0]})
        rungs = [value for value, _ in ladder(start, wanted, name)]
        if not settings.vary:
            self._check_same_equations(chain, self.wanted)
        return rungs

    def _check_same_equations(self, chain: Chain, values: Sequence[float]) -> None:
        for value in values:
            if chain.replace(**{self.parameter: value}).structure != chain.structure:
                raise InputError(
                    f"{self.parameter} = {value:g} would add a term to the equations, or remove "
                    f"one: the environment and every rung need a {self.parameter} other than 0"
                )

    def move_to(self, value: float) -> None:
        """Give the training and evaluation environments the value of a rung."""
        followers: list[AnyEnv] = [evaluator.eval_env for evaluator in self._evaluators]
        if self._eval_env is not None:
            followers.append(self._eval_env)
        if not self.wanted and value == self._own_value and self._own_values_differ():
            self._move_home(followers)
            return
        for env in (self._env, *followers):
            set_parameter(env, self.parameter, value)
        note_rung(self._model, self.parameter, value)

    def _own_values_differ(self) -> bool:
        """Return whether the environment's cells or copies have more than the one own value."""
        name = self.parameter
        if name in CURRICULUM_SETTINGS:
            return False
        for chain in self._own_chains:
            values = {getattr(chain, name)}
            if name in SHARED_KEYS:
                values |= {getattr(cell, name) for cell in chain.cells or ()}
            if values - {None, self._own_value}:
                return True
        return False

    def _move_home(self, followers: Sequence[AnyEnv]) -> None:
        """Give the environments the values with which the training environment was made."""
        name = self.parameter
        set_chains(self._env, self._own_chains)
        own = self._own_chains[0]
        # `set_parameter` gives every cell one value. A follower that then has these cells is a copy
        # of the training chain, so it gets each cell's own value back.
        evened_cells = own.replace(**{name: self._own_value}).cells
        for env in followers:
            set_parameter(env, name, self._own_value)
            chains = chains_of(env)
            if own.cells and all(chain.cells == evened_cells for chain in chains):
                set_chains(env, [chain.pinned().replace(cells=own.cells) for chain in chains])
        note_rung(self._model, name, None)

    def reset_evaluators(self) -> None:
        """Have each `EvalCallback` forget its best reward, which was earned on another rung."""
        for evaluator in self._evaluators:
            evaluator.best_mean_reward = -math.inf
