"""The compiled matrix operations agree with NumPy for every shape, and stay within bounds."""

import numpy as np
import pytest
from scipy.special import expit

from gym_bistable.training import mlp
from gym_bistable.training.sb3.acceleration import instructions, matrices

ROOM = 60


def filled(random):
    array = matrices.padded_zeros(ROOM, ROOM)
    array[:] = random.normal(size=array.shape)
    return array


@pytest.mark.parametrize("ending", ["STORE", "ADD", "TIMES_SLOPES"])
def test_products_of_any_shape(ending):
    random = np.random.default_rng(0)
    for rows, inner, columns in random.integers(1, 50, (60, 3)):
        a, b, out, slopes = (filled(random) for _ in range(4))
        a = (a.T if random.random() < 0.5 else a)[:rows, :inner]
        before, corner = out.copy(), np.s_[:rows, :columns]
        product = a.astype(float) @ b[:inner, :columns]
        expected = {"STORE": product, "ADD": product + out[corner]}
        expected["TIMES_SLOPES"] = product * slopes[corner]
        whole = np.s_[:, :columns]
        matrices.multiply(a, b[whole], out[whole], slopes[whole], getattr(instructions, ending))
        np.testing.assert_allclose(out[corner], expected[ending], atol=1e-4)
        assert np.array_equal(out[rows:], before[rows:])
        assert np.array_equal(out[:, columns + 15 :], before[:, columns + 15 :])


def test_a_layer_becomes_a_matrix_and_comes_back():
    random = np.random.default_rng(0)
    for inputs, outputs in random.integers(1, 30, (60, 2)):
        flat = random.normal(size=(inputs + 1) * outputs).astype(np.float32)
        matrix, back = matrices.padded_zeros(ROOM, ROOM), np.zeros(len(flat) + 9, np.float32)
        matrices.layer_to_matrix(flat, inputs, outputs, matrix)
        expected = np.zeros_like(matrix)
        expected[0, :outputs] = flat[-outputs:]
        expected[1 : inputs + 1, :outputs] = flat[:-outputs].reshape(outputs, inputs).T
        assert np.array_equal(matrix, expected)
        matrices.matrix_to_layer(matrix, inputs, outputs, back)
        assert np.array_equal(back, np.pad(flat, (0, 9)))


EXACT = {
    "relu": lambda x: (np.maximum(x, 0), x > 0),
    "silu": lambda x: (x * expit(x), expit(x) * (1 + x * expit(-x))),
    "tanh": lambda x: (np.tanh(x), 1 - np.tanh(x) ** 2),
}


@pytest.mark.parametrize("name", mlp.ACTIVATIONS)
def test_activations_and_their_slopes_have_float32s_precision(name):
    sizes = np.geomspace(1e-6, 1e4, 3200)
    inputs = np.concatenate([sizes, -sizes]).astype(np.float32).reshape(-1, 32)
    values, slopes = matrices.padded_zeros(2, *inputs.shape)[:, :, :32]
    values[:] = inputs
    matrices.activate(values, slopes, mlp.ACTIVATIONS.index(name), True)
    expected_values, expected_slopes = EXACT[name](inputs.astype(float))
    np.testing.assert_allclose(values, expected_values, rtol=1e-6, atol=3e-7)
    np.testing.assert_allclose(slopes, expected_slopes, atol=3e-6)
