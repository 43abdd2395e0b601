"""What TorchRL and loops in CleanRL's style ask of an environment, without those libraries."""

import gymnasium as gym
import numpy as np
import pytest

from gym_bistable import InputError
from gym_bistable.training import BatchedVecEnv

ID = "BistableChain-v0"


@pytest.mark.parametrize("keyword", ["frameskip", "from_pixels"])
@pytest.mark.parametrize(
    "make",
    [
        lambda **keywords: gym.make(ID, **keywords),
        lambda **keywords: gym.make("BistableChainGoal-v0", **keywords),
        lambda **keywords: gym.make_vec(ID, 2, **keywords),
        lambda **keywords: BatchedVecEnv(2, **keywords),
    ],
)
def test_an_unknown_keyword_is_refused_in_the_words_that_torchrl_looks_for(make, keyword):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{keyword}'") as caught:
        make(**{keyword: 1})
    assert isinstance(caught.value, InputError)


def test_a_misspelt_argument_of_the_task_gets_a_hint():
    with pytest.raises(InputError, match="did you mean 'revisit_share'"):
        gym.make(ID, revisit_shares=0.5)


def cleanrl_envs():
    def make_env():
        return gym.wrappers.RecordEpisodeStatistics(gym.make(ID, max_steps=7))

    envs = gym.vector.SyncVectorEnv(
        [make_env] * 3, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP
    )
    envs.single_observation_space.dtype = np.float32
    return envs


def collect_as_cleanrl_does(envs):
    """Return the transitions that its off-policy scripts would put in a replay buffer."""
    rows = []
    observations, _ = envs.reset(seed=1)
    for actions in np.random.default_rng(0).uniform(-1, 1, (15, 3, 1)).astype(np.float32):
        next_observations, rewards, terminations, truncations, infos = envs.step(actions)
        real_next_observations = next_observations.copy()
        for j in np.flatnonzero(terminations | truncations):
            real_next_observations[j] = infos["final_obs"][j]
        rows.append(np.column_stack([observations, real_next_observations, rewards, truncations]))
        observations = next_observations
    return np.array(rows)


def test_one_line_replaces_cleanrls_vector_with_the_batch():
    stock = collect_as_cleanrl_does(cleanrl_envs())
    envs = gym.make_vec(ID, 3, autoreset_mode="SameStep", max_steps=7)
    np.testing.assert_allclose(collect_as_cleanrl_does(envs), stock, atol=1e-6)
    assert stock[..., -1].sum() == 6


def test_cleanrls_ppo_wrappers_accept_the_environment():
    env = gym.wrappers.FlattenObservation(gym.make(ID, max_steps=7))
    env = gym.wrappers.ClipAction(gym.wrappers.RecordEpisodeStatistics(env))
    env = gym.wrappers.NormalizeReward(gym.wrappers.NormalizeObservation(env))
    env.reset(seed=0)
    *_, info = [env.step(np.array([3.0], np.float32)) for _ in range(7)][-1]
    assert info["episode"]["l"] == 7


def test_an_unknown_autoreset_mode_lists_the_known_ones():
    with pytest.raises(InputError, match="'NextStep', 'SameStep', 'Disabled'"):
        gym.make_vec(ID, 2, autoreset_mode="same_step")
