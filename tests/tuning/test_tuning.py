import shutil
from pathlib import Path

import optuna
import pytest
import studies
from paths import DATA
from studies import states_of, trials_of

from gym_bistable import Chain, train, tune, write
from gym_bistable.api.jobs import make_job
from gym_bistable.control.protocol import Protocol, judge
from gym_bistable.control.score import Score
from gym_bistable.training.recipes import TD3_FILE, load_recipe, read_recipes, settings_of
from gym_bistable.tuning import pool, search_space
from gym_bistable.tuning.database import open_storage
from gym_bistable.tuning.objective import _cost, objective
from gym_bistable.tuning.trials import WorseThanMedian

JOURNAL = "study/journal.log"
RELEASED = DATA / "format1/study"
_, RECIPE = load_recipe("BistableChain-v0")


@pytest.fixture
def untrained(monkeypatch):
    monkeypatch.setattr("gym_bistable.tuning.study._Trial", studies.Untrained)
    monkeypatch.setattr(pool, "POLL_SECONDS", 0.1)


def test_the_cost_ranks_agents_that_fall_short():
    def score(*steps):
        return Score(
            [Protocol(Chain(), "0", "1", (0,) * abs(x), True, x > 0, "agent") for x in steps]
        )

    assert [sum(score(*x).costs) / 2 for x in ([30, 30], [30, 50], [30, -10], [-10, -10])] == [
        30,
        40,
        115,
        200,
    ]


@pytest.mark.parametrize(
    ("costs", "scorings"), [((39, 120), 11), ((39, 41), 20), ((41, 30), 4), ((39, 42), 11)]
)
def test_a_trial_is_pruned_once_its_mean_is_worse_than_the_median(costs, scorings, monkeypatch):
    def learn(job, keeper, steps):
        keeper.stages = [Score([])]
        for _ in range(10 if keeper.seconds == 1 else 0):  # the warm-up is not scored
            keeper.costs.append(costs[job.seed])
            keeper.report(costs[job.seed])

    monkeypatch.setattr("gym_bistable.tuning.objective._learn", learn)
    monkeypatch.setattr(Score, "summary", lambda self: {})
    study = optuna.create_study(pruner=WorseThanMedian())
    for cost in (30, 40, 40, 90):
        reports = dict.fromkeys(range(1, 21), cost)
        study.add_trial(optuna.create_trial(value=cost, intermediate_values=reports))
    job = make_job(None, 0)
    job.recipe["env_kwargs"]["rest_share"] = 0.5
    study.optimize(lambda trial: objective(trial, job, {}, 1, 2), 1)
    assert study.trials[-1].last_step == scorings
    assert study.trials[-1].state.name == ("COMPLETE" if scorings == 20 else "PRUNED")


def test_a_late_retry_of_the_recipe_is_not_pruned():
    study = optuna.create_study()
    for _ in range(4):
        study.add_trial(optuna.create_trial(value=1, intermediate_values={9: 1}))
    for attributes, pruned in (({}, True), ({"failed_trial": 0}, False)):
        trial = optuna.create_trial(value=2, intermediate_values={9: 2}, system_attrs=attributes)
        assert WorseThanMedian().prune(study, trial) is pruned


@pytest.mark.slow
def test_a_study_trains_and_leaves_a_recipe(cli, refused):
    result = cli("tune --trials 2 --eta 3 --out study --seconds 0.2 --seeds 2 --json").json
    first, _ = trials_of(JOURNAL)
    assert (result["trials"], result["baseline"]) == (2, first.value)
    assert first.params["tau"] == RECIPE["tau"]
    assert first.params.keys() == search_space.SPACE.keys()
    assert (len(first.user_attrs["runs"]), len(first.intermediate_values)) == (2, 20)
    assert {"history.png", "importance.png", "trials.csv"} <= {x.name for x in Path().glob("*/*")}
    assert train(out="run", hyperparams="study/td3.yml", timesteps=100).eta == 3
    refused("tune --eta 4 --out study", "another chain")
    refused("tune --eta 3 --out study --seeds 5", "seeds = 2")


@pytest.mark.slow
@pytest.mark.long
def test_a_study_that_solves_nothing_says_so_and_still_ranks_its_trials(cli):
    line = "tune --trials 2 --max-steps 2 --out study --seconds 0.05 --seeds 1"
    outcome = cli(line)
    assert outcome.status == 1
    assert "Nothing was learned" in outcome.out
    assert "--seconds" in outcome.out
    assert "best" not in outcome.out
    result = cli(f"{line} --json").json
    assert result["learned"] is False
    assert 1 < result["best_value"] == min(value for _, value in result["values"]) < 2


def test_a_failure_costs_less_the_nearer_it_comes_but_more_than_any_success():
    whole = write("000", "111", method="agent")
    parts = [judge(whole.chain, "000", "111", whole.forces[:x], "agent") for x in (1, -8, -1)]
    costs = [*map(_cost, [*parts, whole])]
    assert 200 > costs[0] > costs[1] > costs[2] > 199 > costs[3] == whole.steps


@pytest.mark.slow
@pytest.mark.parametrize(("storage", "times"), [(JOURNAL, 3), ("sqlite:///study.db", 1)])
def test_the_recipe_is_tried_however_often_it_is_interrupted(storage, times, untrained):
    def ctrl_c(*standing):
        if Path("hanging").exists():
            raise KeyboardInterrupt

    Path("hang").touch()
    for _ in range(times):
        with pytest.raises(KeyboardInterrupt):
            tune(out="study", trials=1, storage=storage, progress=ctrl_c)
        Path("hanging").unlink()
    Path("hang").unlink()
    assert tune(out="study", trials=1, storage=storage).baseline == 100 + RECIPE["tau"]
    assert states_of(storage) == ["FAIL"] * times + ["COMPLETE"]


@pytest.mark.slow
@pytest.mark.long
def test_one_database_keeps_chains_and_recipes_apart(untrained):
    options = {"trials": 1, "storage": "sqlite:///all.db"}
    usual, damped = tune(**options), tune(Chain(eta=3), **options)
    paper = tune(env_id="BistableChainPaper-v0", space={"tau": [0.005, 0.1]}, **options)
    assert len({usual.hyperparams, damped.hyperparams, paper.hyperparams}) == 3
    assert paper.baseline == 100.005
    assert tune(Chain(), env_id="BistableChain-v0", **options) == usual
    assert len(trials_of(options["storage"])) == 3


@pytest.mark.parametrize("env_id", read_recipes(TD3_FILE))
def test_every_shipped_recipe_can_be_tuned(env_id, monkeypatch):
    def here(task, workers, watch):
        study = task.open()
        study.optimize(lambda trial: len(search_space.suggest(trial, *task.objective)), 1)
        return study

    class Arguments(list):
        def __init__(self, job, space, *budget):
            super().__init__([space, job.recipe])

    monkeypatch.setattr("gym_bistable.tuning.study._Trial", Arguments)
    monkeypatch.setattr("gym_bistable.tuning.study.run_workers", here)
    monkeypatch.setattr("gym_bistable.plots.style.save", lambda *arguments: None)
    left = load_recipe(env_id, tune(env_id=env_id, trials=1).hyperparams)
    assert settings_of(*left) == settings_of(*load_recipe(env_id))
    assert {**left[1], "env_kwargs": {}} == {**load_recipe(env_id)[1], "env_kwargs": {}}


@pytest.mark.slow
@pytest.mark.parametrize("cut", [0, 40])
def test_a_study_of_format_1_goes_on_even_if_torn(cut, untrained):
    shutil.copytree(RELEASED, "study")
    whole = Path(JOURNAL).read_bytes()
    Path(JOURNAL).write_bytes(whole[: len(whole) - cut])
    tuned = tune(out="study", trials=10)  # past the sampler's random start
    assert "SOAP" not in Path(tuned.hyperparams).read_text()  # it keeps that release's recipe
    assert Path(JOURNAL).read_bytes().startswith(whole[: whole.rindex(b"\n", 0, -1)])
    # The cut takes the record that ended trial 0.
    assert states_of(JOURNAL) == ["FAIL"] * bool(cut) + ["COMPLETE"] * 10
    assert tuned.baseline == (100.05 if cut else 200)


@pytest.mark.slow
def test_a_full_study_that_lost_its_recipes_trial_makes_up_for_it(untrained):
    shutil.copytree(RELEASED, "study")
    Path(JOURNAL).write_bytes(Path(JOURNAL).read_bytes()[:-40])
    storage = open_storage(JOURNAL)
    study = optuna.load_study(study_name=None, storage=storage)
    study.tell(0, state=optuna.trial.TrialState.FAIL)
    study.add_trial(optuna.create_trial(value=150))
    assert tune(out="study", trials=1).baseline == 100.05
    assert states_of(JOURNAL) == ["FAIL", "COMPLETE", "COMPLETE"]


@pytest.mark.slow
def test_a_kill_before_the_first_trial_leaves_the_folder_usable(untrained):
    Path("study").mkdir()
    Path("study/.partial-0a1b2c3d.json").write_text("{")
    Path(JOURNAL).write_text('{"op_code":0,"wor')
    assert tune(out="study", trials=1).trials == 1
