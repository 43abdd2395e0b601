"""`tune` searches any key of a recipe, and refuses a bad one before anything trains."""

import logging
import warnings
from pathlib import Path
from types import SimpleNamespace

import optuna
import pytest

from gym_bistable import Chain, InputError, tune
from gym_bistable.api.jobs import make_job
from gym_bistable.training.recipes import load_recipe, save_recipe, settings_of
from gym_bistable.tuning import objective, search_space
from gym_bistable.tuning.recipe_keys import get_value

ID = "BistableChain-v0"
SOAP = "get_class_by_name('gym_bistable.training.SOAP')"
RECIPE = {
    "policy": "MlpPolicy",
    "n_timesteps": 1000,
    "n_envs": 16,
    "env_kwargs": {"max_steps": 20},
    "vec_env_wrapper": "gym_bistable.training.batched",
    "callback": [
        "gym_bistable.training.MatchEvaluation",
        {"gym_bistable.training.NoiseSpread": {"lowest": 0.01}},
        {"gym_bistable.training.TransferCallback": {"ramp": 0.4, "score_every": 200_000}},
    ],
    "policy_kwargs": f"dict(net_arch=[8, 8], activation_fn=nn.SiLU, optimizer_class={SOAP})",
    "learning_rate": "lin_0.004",
    "buffer_size": 1000,
    "batch_size": 16,
    "noise_type": "normal",
    "noise_std": 0.3,
}
OPTIONS = {"out": "study", "hyperparams": "recipe.yml", "seconds": 0.1, "seeds": 1}


@pytest.fixture(autouse=True)
def recipe_file(in_scratch_folder):
    save_recipe("recipe.yml", ID, RECIPE)


@pytest.fixture
def untrained_jobs(monkeypatch):
    """Runs the trials in this process, without training. It lists the job of each."""
    jobs = []

    def run_here(task, workers, watch):
        def value(trial):
            base = task.objective.job
            point = search_space.suggest(trial, task.objective.space, base.recipe)
            jobs.append(search_space.job_at(base, point))
            return 10 - trial.number

        study = task.open()
        study.optimize(value, task.missing(study))
        return study

    monkeypatch.setattr("gym_bistable.tuning.study.run_workers", run_here)
    monkeypatch.setattr("gym_bistable.tuning.report._save_pictures", lambda *_: None)
    return jobs


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("gamma", 0.9995),
        ("env_kwargs.force_noise", 0.05),
        ("callback.NoiseSpread.lowest", 0.02),
        ("callback.gym_bistable.training.TransferCallback.ramp", 0.2),
        ("callback.MatchEvaluation.verbose", 1),
        ("policy_kwargs.n_critics", 1),
        ("policy_kwargs.activation_fn", "nn.ReLU"),
        ("policy_kwargs.optimizer_kwargs.eps", 1e-6),
    ],
)
def test_a_dotted_key_changes_its_setting_and_no_other(key, value):
    changed = search_space.apply(RECIPE, {key: value})
    assert get_value(changed, key) == value
    others = ["env_kwargs.max_steps", "callback.TransferCallback.score_every", "width", "depth"]
    others += ["policy_kwargs.optimizer_class", "learning_rate"]
    assert list(search_space.read(changed, others).values()) == [20, 200_000, 8, 2, SOAP, 0.004]
    assert load_recipe(ID, "recipe.yml")[1] == RECIPE


def test_another_width_keeps_the_other_policy_kwargs():
    changed = search_space.apply(RECIPE, {"width": 32, "depth": 3})
    assert changed["policy_kwargs"] == RECIPE["policy_kwargs"].replace("8, 8", "32, 32, 32")


def test_a_space_file_reaches_the_environment_and_the_saved_recipe(cli, untrained_jobs):
    Path("space.yml").write_text(
        "env_kwargs.force_noise: {low: 0, high: 0.1}\n"
        "env_kwargs.revisit_share: {low: 0, high: 1}\n"
        "env_kwargs.eta: [5]\n"
        "policy_kwargs.activation_fn: [nn.ReLU]\n"
        "n_steps: {low: 2, high: 4}\n"
    )
    outcome = cli("tune --space space.yml --hyperparams recipe.yml --eta 3 --out study --trials 3")
    assert "nn.ReLU" in outcome.out, outcome.err
    baseline, _, best = untrained_jobs
    assert (baseline.settings.chain.eta, baseline.settings.noise.force_noise) == (3, 0)
    assert best.settings.chain.eta == 5
    assert 0 < best.settings.noise.force_noise < 0.1
    assert 0 < best.settings.revisit_share < 1
    assert best.recipe["n_steps"] in (2, 3, 4)
    assert load_recipe(ID, "study/td3.yml")[1] == best.recipe
    assert settings_of(ID, best.recipe) == best.settings


@pytest.mark.parametrize(
    ("space", "words"),
    [
        ({"gama": [0.9]}, "gama"),
        ({"gamma": {"low": 0.9, "high": 1.1}}, "gamma must be from 0 to 1"),
        ({"gamma.x": [1], "gamma": [0.9]}, "both set"),
        ({"horizon": [50], "gamma": [0.9]}, "both set gamma"),
        ({"batch_size.x": [1]}, "not a mapping"),
        ({"batch_size": {"low": 8.5, "high": 16}}, "whole number"),
        ({"env_kwargs.force_nois": [0.1]}, "force_nois"),
        ({"env_kwargs.rest_share": [0.5, 2]}, "rest_share = 2"),
        ({"env_kwargs.springs": [2]}, "own chain"),
        ({"callback.Restart.after": [5]}, "MatchEvaluation, NoiseSpread, TransferCallback"),
        ({"callback.NoiseSpread.lowst": [0.1]}, "lowst"),
        ({"policy_kwargs.n_critic": [1]}, "n_critic"),
        ({"policy_kwargs.net_arch": [[8], [9]]}, "quote a list"),
        ({"n_timesteps": [5]}, "fixed time"),
        ({"tau": 0.1}, "list of choices, or a range"),
        ({"tau": {"low": 0.2, "high": 0.1}}, "cannot search tau"),
        ({"tau": {"low": 0.1, "high": 0.2, "lg": True}}, "did you mean 'log'"),
        ({}, "must give each key"),
    ],
)
def test_a_bad_key_is_refused_before_anything_is_stored(space, words, untrained_jobs):
    with pytest.raises(InputError, match=words):
        tune(space=space, **OPTIONS)
    assert not Path("study").exists()


def test_a_studys_ranges_may_move_but_not_its_choices(untrained_jobs):
    tune(trials=2, space={"n_steps": [1, 2], "tau": {"low": 0.1, "high": 0.2}}, **OPTIONS)
    tune(trials=3, space={"n_steps": [1, 2], "tau": {"low": 0.1, "high": 0.3}}, **OPTIONS)
    with pytest.raises(InputError, match=r"searches n_steps as .*\(1, 2\)"):
        tune(trials=4, space={"n_steps": [1, 2, 3]}, **OPTIONS)
    assert len(untrained_jobs) == 3


def test_a_study_keeps_its_recipe_when_the_shipped_one_changes(untrained_jobs, monkeypatch):
    tune(out="study", trials=1)
    monkeypatch.setattr("gym_bistable.api.jobs.recipe_for", lambda *_, **__: RECIPE)
    tune(Chain(), out="study", trials=2)
    first, second = untrained_jobs
    assert second.recipe["n_envs"] == first.recipe["n_envs"] != RECIPE["n_envs"]
    assert second.settings.observation == first.settings.observation


def test_the_callers_logging_and_warnings_are_left_alone(untrained_jobs, caplog):
    caplog.set_level(logging.DEBUG, logger="optuna")
    filters = list(warnings.filters)
    tune(trials=1, **OPTIONS)
    assert optuna.logging.get_verbosity() == logging.DEBUG
    assert warnings.filters == filters


def run_one_trial(monkeypatch, space):
    """Trains on a clock that ticks at each look. Returns each scoring's two values of eta."""
    ticks = iter(range(10**6))
    monkeypatch.setattr(objective, "time", SimpleNamespace(process_time=lambda: next(ticks)))
    etas = []
    score = objective._TimedScorer._score

    def spy(scorer):
        result = score(scorer)
        if scorer.seconds == 20:  # and not the warm-up
            trained_eta = scorer.training_env.get_attr("eta")[0]
            etas.append((trained_eta, result.transitions[0].chain.eta))
        return result

    monkeypatch.setattr(objective._TimedScorer, "_score", spy)
    job = make_job(Chain(eta=0.1, max_steps=20), 0, hyperparams="recipe.yml")
    study = optuna.create_study()
    study.add_trial(optuna.create_trial(value=0))  # in the baseline's place
    distributions = search_space.load_space(space, job)
    study.optimize(lambda trial: objective.objective(trial, job, distributions, 20, 1), 1)
    assert len(study.trials[-1].intermediate_values) == objective.SCORINGS
    return etas


def test_a_ramp_follows_the_trials_time_and_scores_are_on_the_real_chain(monkeypatch):
    trained, scored = zip(*run_one_trial(monkeypatch, {"width": [4]}), strict=True)
    assert trained[0] > trained[1] > trained[3] > 0.1
    assert set(trained[4:]) == set(scored) == {0.1}


def test_a_searched_parameter_of_the_chain_changes_only_the_training(monkeypatch):
    etas = run_one_trial(monkeypatch, {"env_kwargs.eta": [3]})
    assert etas[-1] == (3, 0.1)


def test_a_ladder_is_scored_on_its_last_rung_even_if_it_ends_early(monkeypatch):
    ladder = {"etas": [0.1, 0.12], "budget": 32, "min_steps": 0}
    callback = {"gym_bistable.training.TransferCallback": ladder}
    save_recipe("recipe.yml", ID, RECIPE | {"callback": callback})
    etas = run_one_trial(monkeypatch, {"width": [4]})
    assert etas[0] == (0.1, 0.12)
    assert etas[-1] == (0.12, 0.12)
