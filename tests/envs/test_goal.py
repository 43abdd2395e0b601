import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from gym_bistable import Chain, InputError, write

ID = "BistableChainGoal-v0"
GOALS = ("achieved_goal", "desired_goal")


@pytest.mark.parametrize("reward_type", ["sparse", "dense"])
def test_the_checkers_of_gymnasium_and_sb3(reward_type):
    from stable_baselines3.common import env_checker

    env = gymnasium.make(ID, reward_type=reward_type).unwrapped
    check_env(env, skip_render_check=True)
    env_checker.check_env(env)


@pytest.mark.parametrize("reward_type", ["sparse", "dense"])
def test_it_is_the_same_task_and_its_rewards_can_be_computed_afterwards(reward_type):
    env, plain = gymnasium.make(ID, reward_type=reward_type), gymnasium.make("BistableChain-v0")
    for each in (env, plain):
        each.reset(options={"start": "111", "target": "010"})
    forces = write("111", "010", Chain(), method="agent").forces
    seen, rewards, ends, _, infos = zip(*(env.step([x]) for x in forces), strict=True)
    offsets, _, usual_ends, *_ = zip(*(plain.step([x]) for x in forces), strict=True)
    achieved, desired = (np.array([x[key] for x in seen]) for key in GOALS)

    assert ends == usual_ends == tuple(info["is_success"] for info in infos)
    assert ends[-1]
    assert achieved - desired == pytest.approx(np.array(offsets)[:, :6], abs=1e-5)
    assert env.unwrapped.compute_reward(achieved, desired, infos).tolist() == list(rewards)
    assert tuple(env.unwrapped.compute_terminated(achieved, desired, infos)) == ends
    assert not env.unwrapped.compute_reward(achieved, achieved, infos).any()
    if reward_type == "sparse":
        assert rewards == tuple(end - 1.0 for end in ends)
    else:
        distance = 10 * np.abs(offsets)[:, :6].mean(axis=1)  # a tolerance is observed as 0.1
        assert rewards == pytest.approx(-distance / (1 + distance), abs=1e-5)


def test_a_floating_rigs_position_is_no_part_of_its_goal():
    chain = gymnasium.make("BistableMassInMass-v0").unwrapped.chain
    spaces = gymnasium.make(ID, chain=chain).observation_space
    assert spaces["observation"].shape[0] - 1 == spaces["desired_goal"].shape[0]


@pytest.mark.parametrize("keywords", [{"reward_type": "shaped"}, {"observation": "paper"}])
def test_refusals(keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        gymnasium.make(ID, **keywords)
