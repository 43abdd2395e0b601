"""Other people's policies, scored by our one rule."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers import RecordVideo, TransformAction, TransformObservation

from gym_bistable import Agent, Chain, InputError, evaluate, shipped_agent, write

ID = "BistableChain-v0"


@pytest.fixture(scope="module")
def agent():
    return shipped_agent(Chain())


def steps(score):
    return [p.steps if p.holds else None for p in score.transitions]


def still(observations):
    return np.zeros((len(observations), 1))


def test_a_function_scores_as_the_agent_inside_it(agent):
    theirs, ours = evaluate(agent=agent.act), evaluate(agent=agent)
    assert theirs.held == 56
    assert steps(theirs) == steps(ours)
    assert write("111", "010", agent=agent.act, env=ID).holds
    assert evaluate(agent=still, sample=3).solved == 0


def test_an_episode_goes_on_past_a_success_that_would_not_hold():
    agent = shipped_agent(Chain(eta=0))
    chain = agent.chain.replace(position_tolerance=0.015, velocity_tolerance=0.03)
    scale = np.repeat([3, 3, 1], 3)  # the observation's unit is the tolerance
    score = evaluate(chain, agent=lambda seen: agent.act(seen * scale))
    assert score.held == 56
    first = gymnasium.make(ID, chain=chain)

    def ends_early(protocol):
        first.reset(options={"start": protocol.start, "target": protocol.target})
        return any(first.step(force)[2] for force in protocol.forces[:-1])

    assert any(map(ends_early, score.transitions))


class DropsOptions(gymnasium.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed)


def mirrored(**keywords):
    env = DropsOptions(gymnasium.make(ID, **keywords))
    return TransformAction(TransformObservation(env, np.flip, None), np.negative, None)


@pytest.mark.filterwarnings("ignore:.*not within the observation space")
def test_wrappers_stand_between_the_policy_and_any_chain(agent):
    def policy(seen):
        return -agent.act(seen[:, ::-1])

    for chain in (None, Chain(eta=2.5)):
        expected = steps(evaluate(chain, agent=agent, sample=8))
        assert steps(evaluate(chain, agent=policy, env=mirrored, sample=8)) == expected
    with pytest.raises(InputError, match="another chain"):
        evaluate(Chain(eta=2.5), agent=policy, env=lambda: mirrored())


def test_every_command_of_a_repeating_wrapper_counts():
    from rl_zoo3.wrappers import FrameSkip

    asked = []

    def policy(seen):
        asked.append(0.01 * len(asked))
        return [[asked[-1]]]

    protocol = write(
        "000", "111", agent=policy, env=lambda: FrameSkip(gymnasium.make(ID, max_steps=5), 2)
    )
    assert protocol.forces == pytest.approx([0, 0, 0.01, 0.01, 0.02])


def test_a_recurrent_policy_keeps_each_rows_state(agent):
    """It sees the target only as an episode starts."""

    class Remembering:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            assert deterministic
            state = np.where(
                episode_start[:, None], observation[:, 6:], 0 if state is None else state
            )
            return agent.act(np.hstack([observation[:, :6], state])), state

    assert steps(evaluate(agent=Remembering(), sample=8)) == steps(evaluate(agent=agent, sample=8))


def test_a_goal_policy_gets_dictionaries(agent):
    def policy(seen):
        offsets = seen["achieved_goal"] - seen["desired_goal"]
        return agent.act(np.hstack([offsets, np.sign(seen["desired_goal"][:, :3])]))

    assert evaluate(agent=policy, env="BistableChainGoal-v0", sample=8).held == 8


def test_on_a_stage_the_commands_are_those_that_its_controller_let_through():
    env = gymnasium.make("BistableShells-v0", max_steps=30)
    pulls = [(np.zeros((1, *env.observation_space.shape), np.float32), np.ones(1, np.float32))]
    agent = Agent(env.unwrapped.chain, pulls, "relu")
    (ours,) = agent.write_all([("000", "111")])
    theirs = write("000", "111", agent.chain, agent=agent.act)
    assert theirs.accelerations == pytest.approx(ours.accelerations)
    assert theirs.accelerations[-1] == pytest.approx(0)  # at the stage's top speed
    assert not theirs.within_limits


class Thickens(gymnasium.Wrapper):
    def reset(self, **keywords):
        self.unwrapped.set_eta(3)
        return self.env.reset(**keywords)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"agent": lambda x: np.zeros((len(x), 2))}, r"shape \(4, 2\).*must be \(4, 1\)"),
        ({"agent": lambda x: 0.5}, r"shape \(\)"),
        ({"agent": lambda x: [0, 0, np.nan, 0]}, "NaN, in row 2"),
        ({"agent": lambda x: None}, "array of numbers.*not None"),
        ({"agent": lambda x: (still(x), None)}, "array of numbers"),
        ({"agent": 3}, "not a int"),
        ({"env": ID}, "give the agent too"),
        ({"agent": still, "env": "Bistable-v0"}, "BistableChainGoal-v0"),
        ({"agent": still, "env": "CartPole-v1"}, "not a CartPoleEnv"),
        ({"agent": still, "env": lambda: gymnasium.make(ID, spread=0.1)}, "no spread"),
        ({"agent": still, "env": lambda: Thickens(gymnasium.make(ID))}, "must not vary"),
        ({"agent": still, "method": "planner"}, "not both"),
    ],
)
def test_refusals(keywords, words):
    with pytest.raises(InputError, match=words):
        evaluate(sample=4, **keywords)


def test_one_environment_cannot_serve_a_batch_nor_an_agent_another_observation(agent):
    env = gymnasium.make(ID)
    with pytest.raises(InputError, match="a new environment each time"):
        evaluate(agent=still, env=lambda: env)
    for other in ("BistableChainPaper-v0", "BistableChainGoal-v0"):
        with pytest.raises(InputError, match="observation is 'relative'"):
            evaluate(agent=agent, env=other)


def test_a_script_on_the_command_line(cli, refused, monkeypatch):
    monkeypatch.syspath_prepend(".")  # so that the path is put back
    Path("mine.py").write_text(
        "import gymnasium, gym_bistable as g\nprint('loading')\n"
        "policy = g.shipped_agent(g.Chain()).act\n"
        f"def make(**keywords): return gymnasium.make({ID!r}, **keywords)"
    )
    assert cli("write 111 010 --agent mine.py:policy --env mine.py:make --json").json["holds"]
    refused("evaluate --agent mine.py:nothing", "defines no nothing")
    refused("evaluate --agent mine.py", "mine.py:NAME")
    refused("write 111 010 --agent mine.py:policy --trials 5", "--trials")


def test_our_agent_in_sb3s_evaluation(agent):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    envs = make_vec_env(ID, 2, seed=0, env_kwargs={"rest_share": 1.0})
    rewards, lengths = evaluate_policy(agent, envs, 4, return_episode_rewards=True)
    assert min(rewards) > 0
    assert max(lengths) < 100


def test_our_agent_in_a_video(agent):
    pytest.importorskip("moviepy")
    env = RecordVideo(gymnasium.make(ID, render_mode="rgb_array", max_steps=3), "videos")
    seen, _ = env.reset(seed=0)
    for _ in range(3):
        action, _ = agent.predict(seen)
        assert action in env.action_space
        seen, *_ = env.step(action)
    env.close()
    assert [x.stat().st_size > 0 for x in Path("videos").glob("*.mp4")] == [True]
