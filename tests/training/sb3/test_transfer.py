from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from rig_tools import EXAMPLES
from stable_baselines3 import TD3
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnvWrapper
from training_tools import SEED, no_pictures  # noqa: F401

from gym_bistable import Chain, InputError, evaluate, load_agent, shipped_agent, transfer
from gym_bistable.physics.dynamics.motion import simulate
from gym_bistable.training import (
    Accelerate,
    BatchedVecEnv,
    Pretrain,
    TransferCallback,
    agent_from_model,
)
from gym_bistable.training.curriculum import ladder, rung_names
from gym_bistable.training.recipes import load_recipe, save_recipe
from gym_bistable.training.runs.history import History
from gym_bistable.training.sb3.scoring import score_callback
from gym_bistable.training.sb3.transfer.callback import HALVINGS
from gym_bistable.training.sb3.weights import fit_critics, load_weights, shape_of

REFILL_STEPS = score_callback.REFILL_STEPS
AGENT = shipped_agent(Chain())
POLICY = shape_of(AGENT)


@pytest.fixture(autouse=True)
def short_refill(monkeypatch):
    monkeypatch.setattr(score_callback, "REFILL_STEPS", 60)


def model_on(env, **settings):
    settings = {"batch_size": 16, "learning_starts": 40, "buffer_size": 5000, **settings}
    return TD3("MlpPolicy", env, policy_kwargs=dict(POLICY), seed=SEED, **settings)


class Spy(VecEnvWrapper):
    """Notes the dampings in each episode, and each action beside the actor's own."""

    passes_through = True

    def __init__(self, venv):
        super().__init__(venv)
        self.episodes, self.gaps = [], []

    def reset(self):
        self.current = [set() for _ in range(self.num_envs)]
        self.episodes += self.current
        self.seen = self.venv.reset()
        return self.seen

    def step_async(self, actions):
        eta = self.get_attr("chain")[0].eta
        self.gaps.append((eta, np.abs(actions - self.model.predict(self.seen)[0]).max()))
        for episode in self.current:
            episode.add(eta)
        self.venv.step_async(actions)

    def step_wait(self):
        self.seen, rewards, dones, infos = self.venv.step_wait()
        for j in np.flatnonzero(dones):
            self.current[j] = set()
            self.episodes.append(self.current[j])
        return self.seen, rewards, dones, infos


def error_under_current_physics(model):
    """How far the replay buffer's transitions are from the environment's present chain."""
    chain, buffer = model.env.get_attr("chain")[0], model.replay_buffer
    scale = np.repeat([0.05, 0.1], 3)
    worst = 0
    columns = (
        x[: buffer.size()].reshape(-1, x.shape[-1])
        for x in (buffer.observations, buffer.actions, buffer.next_observations)
    )
    for before, action, after in list(zip(*columns, strict=True))[::7]:
        goal = np.append(
            np.where(before[6:] > 0, chain.delta1, np.negative(chain.delta0)), [0, 0, 0]
        )
        moved = simulate(chain, before[:6] * scale + goal, action)[-1]
        worst = max(worst, np.abs(after[:6] * scale + goal - moved).max())
    return worst


@pytest.mark.parametrize("origin", ["new", "agent", "trained"])
@pytest.mark.parametrize("kind", ["batch", "list"])
def test_nothing_crosses_from_one_damping_to_the_next(kind, origin):
    make = {
        "batch": lambda: BatchedVecEnv(3),
        "list": lambda: make_vec_env("BistableChain-v0", 3, env_kwargs={"render_mode": None}),
    }
    env = Spy(make[kind]())
    model = env.model = model_on(env, learning_starts=40 if origin == "new" else 10**6)
    if origin == "trained":  # with a buffer full of other physics, as the zoo's -i may load
        model.learn(90).train(1, 16)
        env.gaps.clear()
    errors, update = {}, model.train

    def checked_update(**arguments):
        eta = env.get_attr("chain")[0].eta
        errors[eta] = max(errors.get(eta, 0), error_under_current_physics(model))
        update(**arguments)

    model.train = checked_update
    callback = TransferCallback(
        [3, 4, 5], AGENT if origin == "agent" else None, budget=90, verbose=0
    )
    model.learn(10**6, callback)
    assert [stage.eta for stage in callback.stages] == list(errors) == [3, 4, 5]
    assert max(errors.values()) < 1e-6
    assert max(map(len, env.episodes)) == 1
    assert {eta for eta, gap in env.gaps if gap > 1e-6} == ({3} if origin == "new" else set())


def test_the_best_actor_and_critics_and_their_targets_are_carried():
    model = model_on(BatchedVecEnv(3), learning_rate=0.1)  # which ruins the agent on each rung
    callback = TransferCallback([2, 3], AGENT, budget=90, min_steps=90, verbose=0)
    seen, update = {}, model.train

    def noting_update(**arguments):
        seen.setdefault(
            model.bistable_eta, {k: x.clone() for k, x in model.policy.state_dict().items()}
        )
        update(**arguments)

    model.train = noting_update
    model.learn(10**6, callback)
    assert callback.stages[0].curve[-1]["held"] < 56 == callback.stages[0].score.held
    for role in ("", "_target"):
        assert np.array_equal(seen[3][f"actor{role}.mu.2.weight"], AGENT.actor[1][0])
        assert np.array_equal(seen[3][f"critic{role}.qf1.2.weight"], AGENT.critics[1][1][0])


@pytest.mark.usefixtures("no_pictures")
def test_evaluation_follows_and_each_rung_says_why_it_ended(capsys):
    model, follower = (
        model_on(gym.make("BistableChain-v0", max_steps=60)),
        gym.make("BistableChain-v0"),
    )
    evaluator = EvalCallback(
        BatchedVecEnv(1), eval_freq=10**6, best_model_save_path="zoo", warn=False
    )
    evaluator.best_mean_reward = 1e9
    callback = TransferCallback([2, 5], AGENT, budget=70, min_steps=0, eval_env=follower)
    with pytest.warns(UserWarning, match="not of the same type"):
        model.learn(10**6, [callback, evaluator])
    assert evaluator.eval_env.chain.eta == follower.unwrapped.chain.eta == 5
    assert evaluator.best_mean_reward == -np.inf
    assert [(x.eta, x.ending) for x in callback.stages][::3] == [(2, "mastered"), (5, "budget")]
    printed = capsys.readouterr().out
    assert "eta = 2: mastered" in printed
    assert "eta = 5: budget spent" in printed
    assert [load_agent(f"zoo/eta_{eta}").chain.eta for eta in (2, 3, 4, 5)] == [2, 3, 4, 5]

    callback.on_training_end()  # as the zoo does
    assert len(callback.stages) == 4
    with pytest.raises(InputError, match="already holds a rung"):
        model.learn(10, TransferCallback([5], out="zoo"))


@pytest.mark.parametrize("budget", [6, 150])
def test_a_budget_smaller_than_the_refill_is_kept(budget, monkeypatch):
    monkeypatch.setattr(score_callback, "REFILL_STEPS", REFILL_STEPS)
    model, callback = model_on(BatchedVecEnv(3)), TransferCallback([3, 4], AGENT, budget, verbose=0)
    model.learn(10**6, callback)
    assert [stage.timesteps for stage in callback.stages] == [budget, budget]
    assert model._n_updates >= budget // 3 - 1


def test_the_goal_environment_is_refused_for_what_it_is(refused):
    model = TD3("MultiInputPolicy", "BistableChainGoal-v0", buffer_size=9)
    with pytest.raises(InputError, match="dictionary of goals"):
        model.learn(1, TransferCallback([3], AGENT))
    for command in ("train", "tune"):
        refused(f"{command} --env BistableChainGoal-v0", "dictionary of goals", "her.yml")


def test_a_run_that_ends_early_keeps_its_rung():
    callback = TransferCallback([3, 4], verbose=0)
    model_on(BatchedVecEnv(2)).learn(20, callback)
    assert [(stage.eta, stage.ending) for stage in callback.stages] == [(3, "stopped")]


def test_fitting_critics_leaves_the_actor():
    model = model_on(BatchedVecEnv(2)).learn(30)
    load_weights(model, AGENT)
    fit_critics(model, 10)
    fitted = agent_from_model(model)
    assert np.array_equal(fitted.actor[0][0], AGENT.actor[0][0])
    assert not np.array_equal(fitted.critics[0][0][0], AGENT.critics[0][0][0])


def test_an_agent_of_another_shape_is_refused():
    with pytest.raises(InputError, match="policy_kwargs"):
        TD3("MlpPolicy", BatchedVecEnv(1), buffer_size=10).learn(1, TransferCallback([3], AGENT))


def test_rungs_are_added_where_a_jump_is_wide():
    assert ladder(Chain(), [3, 6]) == [(3, True), (4, False), (5, False), (6, True)]
    assert [eta for eta, _ in ladder(Chain(), [0])] == [1, 0.5, 0.3, 0.1, 0]
    assert [eta for eta, _ in ladder(Chain(mass=4, eta=4), [8])] == [6, 8]
    assert rung_names([3, 4, 3]) == ["eta_3", "eta_4", "eta_3-2"]


@pytest.mark.slow
def test_the_command_reports_the_stages_asked_for(cli, monkeypatch):
    monkeypatch.setattr(score_callback, "REFILL_STEPS", REFILL_STEPS)
    out = Path("ladder")
    outcome = cli(f"transfer --etas 4 --min-steps 0 --seed {SEED} --out {out} --json")
    (stage,) = outcome.json["stages"]
    assert (outcome.status, stage["eta"], stage["held"], stage["ending"]) == (0, 4, 56, "mastered")
    assert stage.keys() >= {"agent", "timesteps", "seconds", "learning_time", "transitions"}
    for rung in ("eta_3", "eta_4"):
        assert {x.name for x in (out / rung).iterdir()} == {
            "agent.npz",
            "curve.csv",
            "curve.png",
            "model.zip",
            "result.json",
        }
    assert "saved too: eta_3." in cli(f"transfer --resume --out {out}").out


def test_transfer_takes_a_recipe_with_a_ramp_and_says_that_the_ramp_is_unused():
    _, recipe = load_recipe("BistableChain-v0")
    recipe["env_kwargs"]["observation"] = AGENT.observation
    save_recipe("mine.yml", "BistableChain-v0", recipe | {"n_envs": 4})
    with pytest.warns(UserWarning, match="ramp has no effect"):
        (stage,) = transfer([2.2], AGENT, "out", budget=80, min_steps=0, hyperparams="mine.yml")
    assert stage.eta == 2.2


def test_the_callback_carries_any_parameter():
    env = BatchedVecEnv(4)
    callback = TransferCallback([0.5], AGENT, 80, 0, "out", parameter="max_force", verbose=0)
    model_on(env).learn(10**6, callback)
    forces = [stage.agent.chain.max_force for stage in callback.stages]
    assert forces == [0.841, 0.707, 0.595, 0.5]
    assert load_agent("out/max_force_0.5").chain == env.get_attr("chain")[0] == Chain(max_force=0.5)
    with pytest.raises(InputError, match=r"one of .*mass.*eta"):
        TransferCallback([0.2], parameter="dt")


@pytest.mark.parametrize("change", [{"mass": 2.0}, {"stiffness": 300.0}, {"max_force": 0.4}])
def test_a_changed_environment_is_like_a_new_one(change):
    old, new = (gym.make("BistableChain-v0", spread=0.1, **x).unwrapped for x in ({}, change))
    for env in (old, new):
        env.reset(seed=3)
    old.set_parameter(*change.popitem())
    for _ in range(5):
        assert old.step([0.7])[0] == pytest.approx(new.step([0.7])[0], rel=1e-5)
    with pytest.raises(InputError, match="add a term"):
        old.set_parameter("friction", 0.1)


def climb(monkeypatch, callback, env, masters):
    """The rungs of a run in which `masters(value, the last one mastered)` decides each."""
    name, last = callback.parameter, [None]

    def mastered(history):
        value = getattr(history.best.chain, name) if history.best else None
        if history.ending is None and value is not None:
            history.won = masters(value, last[-1]) or getattr(history, "won", False)
        return getattr(history, "won", False)

    def close(self, ending):
        real(self, ending)
        last.extend([self.rungs[len(self.stages) - 1]] * (ending == "mastered"))

    real = TransferCallback._close
    monkeypatch.setattr(History, "mastered", property(mastered))
    monkeypatch.setattr(TransferCallback, "_close", close)
    policy = {"net_arch": [8]}
    TD3("MlpPolicy", env, batch_size=8, learning_starts=30, policy_kwargs=policy).learn(
        10**6, callback
    )
    return [(getattr(x.agent.chain, name), x.ending == "mastered") for x in callback.stages]


FINDING = {"find_ladder": True, "budget": 30, "min_steps": 0, "verbose": 0}


def test_it_finds_a_ladder_from_the_natural_damping_and_halves_a_rung_that_fails(monkeypatch):
    def masters(eta, last):
        return last is None or eta - last < 0.7

    env = BatchedVecEnv(3, eta=3.0, max_steps=5)
    rungs = climb(monkeypatch, TransferCallback(**FINDING), env, masters)
    assert rungs == [(2.1, True), (3.0, False), (2.55, True), (3.0, True)]
    assert env.eta == 3


def test_it_gives_up_halving_and_still_ends_on_the_wanted_value(monkeypatch):
    callback = TransferCallback([0.6, 0.5], parameter="dashpot", **FINDING)
    env = BatchedVecEnv(3, chain=EXAMPLES / "shells.toml", max_steps=5)
    rungs = climb(monkeypatch, callback, env, lambda value, _: value == 0.6)
    assert [value for value, won in rungs if won] == [0.6]
    assert len(rungs) == 2 + 2 * HALVINGS
    assert rungs[-1][0] == env.dashpot == 0.5


@pytest.mark.slow
def test_pretraining_leaves_the_best_actor_in_the_model():
    env = BatchedVecEnv(4, springs=1, require_hold=True)
    policy = {"net_arch": [32, 32], "activation_fn": torch.nn.SiLU}
    model = TD3("MlpPolicy", env, learning_rate=0.1, policy_kwargs=policy, seed=SEED)
    model.learn(400, [Accelerate(), Pretrain(verbose=0, cloning_updates=300, updates=100)])
    assert evaluate(agent=agent_from_model(model)).complete  # though that rate wrecks an actor
    with pytest.raises(InputError, match="SiLU"):
        TD3("MlpPolicy", env).learn(1, Pretrain())
    with pytest.raises(InputError, match="updates"):
        TD3("MlpPolicy", env, policy_kwargs=policy).learn(1, Pretrain(update=3))
