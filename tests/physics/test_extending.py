"""What a new force can rely on: the arithmetic, the table of parameters, and chains of any size."""

import gymnasium
import numba
import numpy as np
import pytest

from gym_bistable import Chain
from gym_bistable.physics import equations
from gym_bistable.physics.arithmetic import Dual, exp, sin, tanh
from gym_bistable.physics.chain import effective_fields, is_paper_model
from gym_bistable.physics.dynamics import motion
from gym_bistable.physics.dynamics.tracing import LANES, MAX_VECTORISED_CELLS, traced
from gym_bistable.physics.parameters import PARAMETERS, UNBIASED, biasing_keys

# Each formula, with its derivative.
FORMULAS = [
    (lambda x: 2 * x - 1, lambda x: 2 + 0 * x),
    (lambda x: 3 - x * np.float32(0.5), lambda x: -0.5 + 0 * x),
    (lambda x: x / 4, lambda x: 0.25 + 0 * x),
    (lambda x: 1 / x, lambda x: -1 / x**2),
    (lambda x: x / (1 + x * x), lambda x: (1 - x**2) / (1 + x**2) ** 2),
    (lambda x: sin(2 * x), lambda x: 2 * np.cos(2 * x)),
    (lambda x: exp(-x), lambda x: -np.exp(-x)),
    (lambda x: tanh(x / 2), lambda x: 0.5 / np.cosh(x / 2) ** 2),
    (lambda x: tanh(1000 * x), lambda x: 0 * x),
]
POINTS = np.linspace(-3, 3, LANES)
EXPECTED = [function(POINTS) for pair in FORMULAS for function in pair]


def values_and_slopes(x):
    duals = [formula(Dual(x, 1.0)) for formula, _ in FORMULAS]
    return [part for dual in duals for part in (dual.value, dual.slope)]


def test_dual_numbers_differentiate_every_operation():
    found = np.broadcast_arrays(*values_and_slopes(POINTS))
    np.testing.assert_allclose(found, EXPECTED, rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("lanes", [1, LANES])
def test_compiled_arithmetic_agrees_with_numpy(lanes):
    def body(code, points, out):
        (x,) = code.load(points, 1)
        code.store(out, values_and_slopes(x))

    evaluate = traced(body, lanes)

    @numba.njit
    def run(handle, points, out):
        for column in range(0, LANES, lanes):
            evaluate(handle, column, points, out)

    found = np.zeros((len(EXPECTED), LANES))
    run(Chain().model.handle, POINTS[None], found)
    np.testing.assert_allclose(found, EXPECTED, rtol=1e-13, atol=1e-15)


def test_a_force_moves_the_equilibria_unless_its_row_says_otherwise(monkeypatch):
    assert biasing_keys() == ["preload", "gravity"]
    assert Chain(preload=0.001).structure.biased
    assert not Chain(preload=0.0, friction=0.1).structure.biased

    monkeypatch.setitem(PARAMETERS, "field", PARAMETERS["gravity"])
    assert "field" in biasing_keys()
    row = PARAMETERS["preload"]
    monkeypatch.setitem(PARAMETERS, "preload", row._replace(traits=row.traits | UNBIASED))
    assert "preload" not in biasing_keys()


@pytest.mark.parametrize("key", ["friction", "dashpot", "loop", "preload", "gravity"])
def test_a_term_that_is_switched_off_changes_nothing(key):
    chain = Chain(**{key: 0.0})
    assert is_paper_model(chain)
    assert effective_fields(chain) == Chain().to_dict()
    assert motion.is_short(chain, steps=10)
    assert chain.parameters.tolist() == Chain().parameters.tolist()

    switched_on = Chain(**{key: 0.001})
    assert not is_paper_model(switched_on)
    assert effective_fields(switched_on)[key] == 0.001


def test_a_chain_too_long_for_vector_code_obeys_the_same_equations():
    springs = MAX_VECTORISED_CELLS + 1
    chain = Chain(delta0=[0.05] * springs, delta1=[0.04] * springs)
    copies = LANES + 2
    forces = np.linspace(-1, 1, copies, dtype=np.float32)
    envs = gymnasium.make_vec("BistableChain-v0", copies, chain=chain)
    before, _ = envs.reset(seed=0, options={"start": "0" * springs, "target": "1" * springs})
    after, *_ = envs.step(forces[:, None])

    state = list(motion.at_rest(chain, "0" * springs))
    for _ in range(chain.rk4_substeps):
        state = equations.rk4(chain.model.system, state, forces.astype(float), chain.substep)
    # The observation is scaled, so compare the last mass's velocity by its ratio.
    observed = (after - before)[:, 2 * springs - 1]
    np.testing.assert_allclose(observed / observed[0], state[-1] / state[-1][0], rtol=1e-5)
