import optuna
import pytest
from optuna.distributions import CategoricalDistribution, IntDistribution

from gym_bistable.training.recipes import TD3_FILE, read_recipes
from gym_bistable.tuning.search_space import SPACE, apply, narrow, read, suggest
from gym_bistable.tuning.trials import RecipeFirst

RECIPES = {
    **read_recipes(TD3_FILE),
    "bare": {"policy": "MlpPolicy"},
    "mappings": {
        "policy_kwargs": {"net_arch": [50, 40]},
        "callback": {"gym_bistable.training.NoiseSpread": {"lowest": 0.012345}},
        "gamma": 1,
    },
    "two networks": {"policy_kwargs": "dict(net_arch=dict(pi=[8], qf=[9]))", "learning_rate": 1},
}


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_the_first_trial_is_the_recipe_and_every_setting_can_move(recipe):
    space = narrow(SPACE, recipe, fixed_network=False)
    study = optuna.create_study(sampler=RecipeFirst(read(recipe)))
    assert apply(recipe, suggest(study.ask(), space, recipe)) == recipe
    assert suggest(study.ask(), space, recipe).keys() == space.keys()
    for name, values in space.items():
        for value in (values.low, values.high):
            assert read(apply(recipe, {name: value}))[name] == pytest.approx(value)


def test_the_whole_space_applies_to_the_usual_recipe():
    assert narrow(SPACE, RECIPES["BistableChain-v0"], fixed_network=False) == SPACE


def test_the_first_trial_is_the_recipe_even_outside_the_space():
    recipe = RECIPES["BistableChain-v0"]
    space = {"tau": CategoricalDistribution([0.5, 0.9]), "batch_size": IntDistribution(8, 16)}
    study = optuna.create_study(sampler=RecipeFirst(read(recipe)))
    assert apply(recipe, suggest(study.ask(), space, recipe)) == recipe


def test_a_range_of_the_users_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="width"):
        assert narrow({"width": IntDistribution(4, 8)}, RECIPES["bare"], False) == {}
