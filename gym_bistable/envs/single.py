"""One chain as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from gym_bistable.common.errors import InputError
from gym_bistable.envs.attributes import OneChain
from gym_bistable.envs.batch import Batch, Observations
from gym_bistable.envs.info import Info, reset_info, step_info
from gym_bistable.envs.rendering import METADATA, Frame, Screen, metadata_of
from gym_bistable.envs.settings import Settings
from gym_bistable.envs.time_limit import limit_given_to_make, limited


class BistableChainEnv(OneChain, gymnasium.Env[Observations, ArrayLike]):
    """Write a target state into a chain of bistable springs, by pushing on its free end.

    Each spring has two wells, and so stores one bit. A state is a string of bits, such as "010",
    with the spring furthest from the drive first. To try the task by hand, run `gym-bistable play`.

    Below, `u` is the springs' deformations (m), and `v` the masses' velocities (m/s). The lengths
    and speeds are those of the default tolerances, and scale with the tolerances.

    ## Action space

    The action is one number, which is clipped to [-1, 1] and applied for `dt` seconds. It is the
    force as a share of `max_force`. With a stage, it is the acceleration as a share of
    `max_acceleration`, and the stage stops accelerating at `max_speed`. NaN is an error.

    ## Observation space

    | `observation` | content |
    |---|---|
    | "relative" | `(u - target) / 0.05`, `v / 0.1`, and the target's bits as ±1 |
    | "paper" | the masses' positions (m), `v`, and the target's bits as 0 or 1 |
    | "multiscale" | the offsets from the target, coarse and fine; its bits; the springs' forces |

    A rig with inner masses or a lag has more links and masses than springs, and all are observed.

    ## Rewards

    | `reward` | value of a step |
    |---|---|
    | "paper" | 50 on success, and otherwise `-Σ abs(u - target) - 0.5 Σ abs(v)` |
    | "bounded" | 1 on success, less a small cost for time and for the logarithm of the distance |

    ## Your own reward or observation

    Pass a function, or its name as "module:name". It receives one object, whose arrays have a row
    for each of B copies. In a single environment B is 1.

    | attribute | shape | meaning |
    |---|---|---|
    | `deformations`, `velocities` | (B, links) | `u` and `v`; an observation gets the sensors' |
    | `target` | (B, springs) | the bits to write, as 0 and 1 |
    | `offsets` | (B, 2 links) | `u` and `v` less their values at the target, in tolerances |
    | `spring_forces` | (B, springs) | each elastic force, roughly in switching forces |
    | `action`, `success`, `cost`, `reward` | (B,) | for a reward only; `reward` is the paper's |

    A reward function returns the shape (B,), and an observation function (B, k). Another shape, a
    NaN or an infinity is an error. Neither function changes what counts as a success.

        def gentle(step):
            return step.reward - 0.1 * step.action**2

        env = gymnasium.make("BistableChain-v0", reward=gentle)

    ## Starting state

    An episode starts at rest in a state other than the target, or else at random, with `u` up to
    0.2 m past the wells and `v` up to 0.1 m/s. To choose the transition, call
    `reset(options={"start": "111", "target": "010"})`.

    ## Episode end

    An episode terminates on success: every `abs(u - target) < 0.005` m and `abs(v) < 0.01` m/s.
    It is truncated from step `max_steps` on. You may step on after either.

    ## Information

    | key | meaning |
    |---|---|
    | `is_success` | the step wrote the target, and the episode has broken no limit |
    | `cost` | 1 if the step broke a limit, and otherwise 0 |
    | `within_limits` | with limits only: the episode has broken none |
    | `limit_use` | with limits only: the largest share of the room to a limit that the step used |

    Args:
        render_mode: "rgb_array", "human" or None.
        max_episode_steps: Gymnasium's name for `max_steps`. Given both, the shorter applies.
        chain: A `Chain`, its `to_dict()`, or the path of a chain file.
        springs: Without `chain`, how many of the built-in springs to use, from 1 to 8. Default 3.
        observation: A name from the table above, a function, or "module:name". Default "relative".
        reward: A name from the table above, a function, or "module:name". Default "paper".
        rest_share: The share of episodes that start at rest. Default 0.5.
        revisit_share: The share of episodes that start in a state which an earlier episode passed
            through. It helps a learner explore. Default 0.
        require_hold: Count a success only if the state then persists with the drive off.
        limit_penalty: The weight of a cost in the paper's reward: `2 (limit_use - 1)`, at most 5,
            for each limit that a step breaks. Default 1.
        end_on_breach: Terminate an episode when it breaks a limit, and charge it for 100 steps.
        vary: Ranges from which each episode's chain is drawn, such as `{"eta": (0.5, 6.0)}`.
        observe_parameters: Append the values drawn for `vary` to the observation.
        position_noise: The standard deviation (m) of each measured position.
        velocity_noise: The standard deviation (m/s) of each measured velocity.
        force_noise: The standard deviation of each command, as a share of its limit.
        spread: The largest relative error of each parameter, drawn for each episode.
        delay: The number of steps, up to 20, by which every reading is late.
        positions_only: The sensors give no velocities. With this or `delay`, the observation is a
            Kalman filter's estimate of the present state.
        **keywords: Any field of `Chain`, such as `eta`, `mass` or `max_steps`, overrides the chain.

    Noise and flags are off by default. An id may set other defaults: see `gymnasium.spec(id)`.
    Each argument is also an attribute of `env.unwrapped`. You may assign `render_mode`, and those
    that `set_parameter` lists. Assigning any other raises an error.

    Raises:
        InputError: If an argument cannot be used. For an unknown one it is also a `TypeError`.
    """

    metadata = METADATA

    def __init__(
        self,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **keywords: Any,
    ) -> None:
        self._has_own_limit = "max_steps" in keywords
        settings = Settings.from_keywords(**keywords)
        settings = limited(settings, max_episode_steps, only_shorten=self._has_own_limit)
        self.batch = Batch(settings, 1)
        self.observation_space, self.action_space = self.batch.spaces()
        self.metadata = metadata_of(settings.chain)
        self._screen = Screen(render_mode)
        self._seeded_by: np.random.Generator | None = None
        # Every step writes into these, since allocating would be much of its time.
        self._observation = np.zeros((1, self.batch.observation_size), np.float32)
        self._reward = np.zeros(1)
        self._endings = np.zeros((2, 1), bool)

    def _adopt_spec(self, spec: EnvSpec | None) -> None:
        """Store the spec that `gymnasium.make` assigns, and adopt the time limit given to it."""
        if spec is not None:
            limit = limit_given_to_make()
            settings = limited(self.settings, limit, only_shorten=self._has_own_limit)
            if settings != self.settings:
                self.batch = Batch(settings, 1)
                self._seeded_by = None  # so that the next reset seeds the new batch
        super()._adopt_spec(spec)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observations, Info]:
        """Begin an episode.

        Args:
            seed: Seeds the starts and the noise of this episode and of all later ones.
            options: Any of "start" and "target", each a string of bits. With `vary`, also "chain",
                a `Chain` within its ranges.

        Returns:
            The first observation, and an `info` with the same keys as a step's.
        """
        super().reset(seed=seed)
        if self._seeded_by is not self.np_random:  # a seed was given, or a generator assigned
            self.batch.seed(int(self.np_random.integers(2**63)) if seed is None else seed)
            self._seeded_by = self.np_random
        observation = self.batch.reset(options)[0]
        if self.render_mode == "human":
            self.render()
        return observation, reset_info(self.batch)

    def _begun(self) -> None:
        self._seeded_by = self.np_random

    def step(self, action: ArrayLike) -> tuple[Observations, float, bool, bool, Info]:
        """Apply an action for one control step.

        Args:
            action: One number, which is clipped to [-1, 1].

        Returns:
            The observation, the reward, `terminated`, `truncated` and `info`.

        Raises:
            InputError: If the action is NaN, or is not one number.
        """
        batch, endings = self.batch, self._endings
        try:
            batch.actions[...] = action
        except (TypeError, ValueError):
            raise InputError(f"an action is one number, not {action!r}") from None
        batch.step_into(self._observation, self._reward, endings)
        if self._screen.mode == "human":
            self.render()
        info = step_info(batch, endings[0], np.ndarray.item)
        observation = batch.with_parameters(self._observation).flatten()
        return observation, self._reward.item(), endings.item(0), endings.item(1), info

    def render(self) -> Frame | None:
        """Return a frame (height, width, 3) in the mode "rgb_array", or show it in "human"."""
        return self._screen.show(self.batch, 0)

    def close(self) -> None:
        """Close the window, if one is open."""
        self._screen.close()
