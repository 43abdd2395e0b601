"""No training is lost, and every result names the chain on which it was made."""

import os
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from rig_tools import EXAMPLES
from stable_baselines3 import TD3
from stable_baselines3.common.callbacks import BaseCallback
from training_tools import SEED, no_pictures, same, small_recipe  # noqa: F401

from gym_bistable import Cell, Chain, InputError, load_agent, shipped_agent
from gym_bistable.control.protocol import Protocol
from gym_bistable.physics.statics.scored import transitions_of
from gym_bistable.training import BatchedVecEnv, Pretrain, TransferCallback, agent_from_model
from gym_bistable.training.curriculum import halfway, ladder
from gym_bistable.training.pipeline.trainer import PipelineRun
from gym_bistable.training.runs.history import History
from gym_bistable.training.sb3.scoring import score_callback
from gym_bistable.training.sb3.weights import load_weights, shape_of

AGENT = shipped_agent(Chain())
QUICK = {"budget": 40, "min_steps": 40, "verbose": 0}


@pytest.fixture(autouse=True)
def short_refill(monkeypatch):
    monkeypatch.setattr(score_callback, "REFILL_STEPS", 10)


def small_model(env, networks=None):
    networks = dict(networks or {"net_arch": [8]})
    settings = {"learning_starts": 10, "batch_size": 8, "buffer_size": 500}
    return TD3("MlpPolicy", env, policy_kwargs=networks, seed=SEED, **settings)


def is_shipped_actor(model):
    return np.array_equal(model.actor.mu[0].weight.detach(), AGENT.actor[0][0])


class RuinAndInterrupt(BaseCallback):
    """Gives the model the shipped actor, lets it be scored, ruins it, and presses Ctrl-C."""

    def _on_step(self):
        if self.n_calls == 1:
            load_weights(self.model, AGENT)
        if self.n_calls == 3:
            self.model.actor.mu[0].weight.data.zero_()
            raise KeyboardInterrupt
        return True


def test_the_zoo_saves_the_best_actor_after_ctrl_c(monkeypatch):
    from rl_zoo3.train import train

    ramp = {"gym_bistable.training.TransferCallback": {"ramp": 0.4, "score_every": 8}}
    small_recipe(
        callback=["gym_bistable.training.Accelerate", ramp, f"{__name__}.RuinAndInterrupt"],
        policy_kwargs="dict(net_arch=[64, 64, 64], activation_fn=nn.SiLU)",
        env_kwargs={"eta": 0.9},
    )
    arguments = "--algo td3 --env BistableChain-v0 --conf-file mine.yml --eval-freq -1 --verbose 0"
    monkeypatch.setattr("sys.argv", ["train", *arguments.split()])
    train()
    saved = load_agent("logs/td3/BistableChain-v0_1")
    assert np.array_equal(saved.actor[0][0], AGENT.actor[0][0])
    assert saved.chain.eta == 0.9


def test_ctrl_c_in_pretraining_leaves_the_best_actor_so_far(monkeypatch):
    def interrupted(run, progress):
        run.history.score(AGENT, timesteps=1, seconds=1.0)
        raise KeyboardInterrupt

    monkeypatch.setattr(PipelineRun, "learn", interrupted)
    model = small_model(BatchedVecEnv(2), shape_of(AGENT))
    with pytest.raises(KeyboardInterrupt):
        model.learn(10, Pretrain(verbose=0))
    assert is_shipped_actor(model)


def test_pretrain_keeps_weights_that_were_set(monkeypatch):
    monkeypatch.delattr(PipelineRun, "learn")
    trained, model = (small_model(BatchedVecEnv(2), shape_of(AGENT)) for _ in range(2))
    load_weights(trained, AGENT)
    model.set_parameters(trained.get_parameters())
    model.learn(2, Pretrain(verbose=0))
    assert is_shipped_actor(model)


def test_a_found_ladder_ends_on_each_cells_own_damping(monkeypatch):
    monkeypatch.setattr(History, "mastered", True)
    cells = [Cell(delta0=0.05, delta1=0.05, eta=eta) for eta in (0.5, 3.5, 5.0)]
    chain = Chain(cells=cells, max_steps=5)
    env, follower = BatchedVecEnv(2, chain=chain), gym.make("BistableChain-v0", chain=chain)
    callback = TransferCallback(find_ladder=True, eval_env=follower, **QUICK)
    model = small_model(env).learn(10**6, callback)
    assert callback.stages[0].chain != chain
    assert callback.stages[-1].agent.chain == env.chain == follower.unwrapped.chain == chain
    assert not hasattr(model, "bistable_eta")  # with which a zoo run would open on even cells


def test_a_found_ladder_ends_on_each_copys_own_damping(monkeypatch):
    monkeypatch.setattr(History, "mastered", True)
    chains = [Chain(eta=eta, max_steps=5) for eta in (3, 1)]
    env = BatchedVecEnv(2, chains=chains)
    small_model(env).learn(10**6, TransferCallback(find_ladder=True, **QUICK))
    assert env.get_attr("chain") == chains


def test_an_agent_is_for_a_chain_that_ran():
    env = BatchedVecEnv(2)
    for i in range(2):
        env.set_attr("eta", 9, i)
    assert agent_from_model(small_model(env)).chain == Chain(eta=9)
    assert agent_from_model(small_model(BatchedVecEnv(1, vary={"eta": (5, 9)}))).chain.eta == 7
    assert agent_from_model(small_model(BatchedVecEnv(1, vary={"eta": (1, 9)}))).chain.eta == 2


def test_a_ramp_does_not_undo_another_change_of_the_chain():
    class Strengthen(BaseCallback):
        def _on_step(self):
            self.training_env.set_attr("max_force", 1.5)
            return True

    model = small_model(BatchedVecEnv(2, eta=0.1, max_steps=5))
    with pytest.raises(InputError, match="changed during the ramp"):
        model.learn(8, [TransferCallback(ramp=0.5), Strengthen()])
    callback = TransferCallback(ramp=0)
    small_model(BatchedVecEnv(2, max_steps=5)).learn(8, [callback, Strengthen()])
    assert callback.stages[0].chain.max_force == 1.5


def test_an_agent_with_another_observation_is_refused():
    model = small_model(BatchedVecEnv(1, observation="paper"), shape_of(AGENT))
    with pytest.raises(InputError, match="'relative' observation"):
        model.learn(1, TransferCallback([2], AGENT))


@pytest.mark.parametrize("mode", [{"etas": [2, 2.5]}, {"ramp": 0}])
def test_several_calls_of_learn_are_as_one(mode):
    outcomes = []
    for calls in ([72], [18, 36, 18]):
        callback = TransferCallback(**mode, score_every=16, **QUICK)
        model = small_model(BatchedVecEnv(2, max_steps=5))
        for steps in calls:
            model.learn(steps, callback, reset_num_timesteps=False)
        outcomes.append(callback.stages)
    once, in_parts = outcomes
    assert len(once) == len(in_parts) == len(mode.get("etas", [0]))
    assert all(map(same, once, in_parts))


def test_a_finished_ladder_says_so_and_begins_anew_on_a_new_model():
    callback = TransferCallback([2], **QUICK)
    model = small_model(BatchedVecEnv(2, max_steps=5)).learn(10**6, callback)
    (first,) = callback.stages
    with pytest.warns(UserWarning, match="ladder is finished"):
        model.learn(100, callback, reset_num_timesteps=False)
    small_model(BatchedVecEnv(2, max_steps=5)).learn(10**6, callback)
    (second,) = callback.stages
    assert second is not first
    assert same(first, second)


@pytest.mark.usefixtures("no_pictures")
def test_a_ramp_does_not_overwrite_a_result():
    callback = TransferCallback(ramp=0, out="run")
    small_model(BatchedVecEnv(1, max_steps=5)).learn(2, callback)
    with pytest.raises(InputError, match="already holds a run"):
        small_model(BatchedVecEnv(1, max_steps=5)).learn(2, callback)


def test_a_ladder_takes_negative_loads():
    env = BatchedVecEnv(2, chain=EXAMPLES / "shells_hanging.toml", max_steps=5)
    callback = TransferCallback([-0.5, -0.7], parameter="preload", **QUICK)
    small_model(env).learn(10**6, callback)
    assert [stage.chain.preload for stage in callback.stages] == [-0.5, -0.592, -0.7]
    assert ladder(env.chain, [0.2], "preload") == [(0.2, True)]
    assert halfway(-0.2, 0.2) != 0
    with pytest.raises(InputError, match="remove"):
        small_model(env).learn(1, TransferCallback([-0.5, 0], parameter="preload"))
    with pytest.raises(InputError, match="max_force must be"):
        TransferCallback([-0.5], parameter="max_force")


def test_a_curve_that_another_program_holds_open_does_not_end_the_run(monkeypatch):
    def replace(source, target):
        if Path(target).stem == "curve":
            raise PermissionError(13, "Access is denied")
        os.rename(source, target)

    monkeypatch.setattr(os, "replace", replace)
    history = History()
    history.score(AGENT.on(Chain(max_steps=5)), timesteps=1, seconds=1.0)
    with pytest.warns(UserWarning, match="curve.csv: Access is denied"):
        history.save(Path("run"))
    with pytest.warns(UserWarning, match="Access is denied") as caught:
        history.close("budget", Path("run"))
    assert any("curve.png" in str(warning.message) for warning in caught)
    assert {path.name for path in Path("run").iterdir()} == {"agent.npz", "result.json"}


def test_the_large_sample_decides_between_finalists():
    class Fallible:
        """Holds every transition but the rare ones, in a fixed number of steps."""

        chain, vary = Chain.standard(5), None

        def __init__(self, steps, rare=()):
            self.steps, self.rare = steps, rare

        def write_all(self, transitions):
            def protocol(ends):
                holds = ends not in self.rare
                return Protocol(self.chain, *ends, (0.0,) * self.steps, holds, holds, "agent")

            return [protocol(ends) for ends in transitions]

    unsampled = set(transitions_of(Fallible.chain)) - set(transitions_of(Fallible.chain, 256))
    sound, hasty = Fallible(steps=9), Fallible(steps=8, rare=[min(unsampled)])
    history = History(finalists=2)
    for writer in (sound, hasty):
        assert history.score(writer, timesteps=1, seconds=1.0).complete
    assert history.ranking[0].writer is hasty
    history.run_off()
    assert history.ranking[0].writer is sound
    assert history.close("budget", None).score.held == 992
