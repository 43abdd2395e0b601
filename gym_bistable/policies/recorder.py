"""Runs one transition underneath a user's wrappers, and notes the commands that reach the chain."""

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np

from gym_bistable.common.errors import InputError
from gym_bistable.control.protocol import Protocol, judge, stopped
from gym_bistable.envs.batch import Batch
from gym_bistable.envs.info import Info, has_diverged, last_command
from gym_bistable.envs.single import BistableChainEnv
from gym_bistable.envs.task import Noise
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.motion import holds
from gym_bistable.physics.states import Transition

Env = gymnasium.Env[Any, Any]  # wrappers may make anything of the spaces


def chain_env(env: object) -> BistableChainEnv:
    """Return the package's own environment inside `env`."""
    inner = getattr(env, "unwrapped", None)
    if not isinstance(inner, BistableChainEnv):
        raise InputError(
            "env must give one of this package's single environments, in any Gymnasium wrappers, "
            f"not a {type(env if inner is None else inner).__name__}"
        )
    return inner


class CommandRecorder(gymnasium.Wrapper[Any, Any, Any, Any]):
    """The innermost wrapper of `env`. Step `outer`, until `is_over`.

    Only down here is it sure that a reset gets its options, which many wrappers drop, and that each
    command is seen, however wrappers repeat or reshape actions. The episode goes on past a success
    that would not hold, as an `Agent`'s does. Once over, it stands still.
    """

    def __init__(self, env: Env, transition: Transition, chain: Chain) -> None:
        self._chain_env = chain_env(env)
        noise = self._chain_env.settings.noise
        if noise.spread or noise.force_noise:
            raise InputError("a score is that of the model: give env no spread and no force_noise")
        super().__init__(self._chain_env)
        self.outer: Env = self if env is self.env else env
        while isinstance(env, gymnasium.Wrapper):
            if env.env is self.env:
                env.env = self
                break
            env = env.env
        self.is_over = False
        self._transition, self._chain = transition, chain
        self._commands: list[float] = []
        self._seen: object = None
        self._info: Info = {}
        self._seed: int | None = None  # of the noise, if there is any
        self._written = False

    def add_noise(self, noise: Noise, seed: int) -> None:
        """Add noise, and let the environment judge success, since no replay would end the same."""
        settings = replace(self._chain_env.settings, noise=noise, require_hold=True)
        self._chain_env.batch = Batch(settings, 1)
        self._seed = seed

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        """Begin the transition. A reset after the first step ends the recording instead."""
        self.is_over = bool(self._commands)
        if not self.is_over:
            start, target = self._transition
            options = {"start": start, "target": target}
            if self._chain_env.settings.vary:
                options["chain"] = self._chain
            if self._seed is not None:
                seed = self._seed
            self._seen, _ = self.env.reset(seed=seed, options=options)
        return self._seen, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        """Step the chain and record its command, unless the episode is over."""
        if self.is_over:
            return self._seen, 0.0, False, True, dict(self._info)
        self._seen, reward, terminated, truncated, self._info = self.env.step(action)
        batch = self._chain_env.batch
        self._commands.append(last_command(batch, 0))
        if terminated and self._seed is None:  # under noise, the environment checks the hold
            self._written = self._would_hold()
        else:
            self._written = self._info["is_success"]
        if has_diverged(batch, 0):  # these commands cannot be replayed
            truncated = True
            del self._commands[1:]  # one stays, or `reset` would begin the transition again
        self.is_over = self._written or truncated or len(self._commands) >= self._chain.max_steps
        gave_up = self.is_over and not self._written
        return self._seen, float(reward), self._written, gave_up, dict(self._info)

    def _would_hold(self) -> bool:
        """Return whether the chain is in its target, and stays there with the drive off."""
        state = np.concatenate([self._chain_env.deformations, self._chain_env.velocities])
        _, target = self._transition
        end = stopped(self._chain, state, target)
        return end is not None and holds(self._chain, end)

    def protocol(self) -> Protocol:
        """Return the recorded commands, with the verdict on them."""
        start, target = self._transition
        if self._seed is None:
            return judge(self._chain, start, target, self._commands, "agent")
        return Protocol(
            self._chain,
            start,
            target,
            forces=tuple(self._commands),
            success=self._written,
            holds=self._written,
            method="agent",
        )
