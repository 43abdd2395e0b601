"""What the equations may use beside +, -, * and /, and dual numbers to differentiate them.

Each function takes floats and NumPy arrays. Other kinds of number bring a method of that name.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

# A float, an array, a `Dual`, or a symbol of `tracing`.
Number = Any

PIECES = 512  # of each tabulated curve
TERMS = 5  # of each piece: a cubic's four coefficients, then its integral so far


def inverse_root(x: Number) -> Number:
    """Return `1 / sqrt(x)`."""
    return x.inverse_root() if hasattr(x, "inverse_root") else x**-0.5


def power(x: Number, exponent: Number) -> Number:
    """Return `x ** exponent` for a positive `x`. The exponent is never differentiated."""
    return x.power(exponent) if hasattr(x, "power") else x**exponent


def sin(x: Number) -> Number:
    """Return the sine of `x`."""
    return x.sin() if hasattr(x, "sin") else np.sin(x)


def exp(x: Number) -> Number:
    """Return the exponential of `x`."""
    return x.exp() if hasattr(x, "exp") else np.exp(x)


def tanh(x: Number) -> Number:
    """Return the hyperbolic tangent of `x`."""
    return x.tanh() if hasattr(x, "tanh") else np.tanh(x)


def choose(test: Number, above: Number, otherwise: Number) -> Number:
    """Return `above` where `test` is positive, and `otherwise` elsewhere."""
    if hasattr(test, "choose_between"):
        return test.choose_between(above, otherwise)
    return np.where(test > 0, above, otherwise)


def larger(a: Number, b: Number) -> Number:
    """Return the larger of `a` and `b`."""
    return choose(a - b, a, b)


def largest(values: Sequence[Number]) -> Number:
    """Return the largest of `values`."""
    return reduce(larger, values)


def magnitude(x: Number) -> Number:
    """Return the absolute value of `x`."""
    return choose(x, x, -x)


def clip(x: Number, low: Number, high: Number) -> Number:
    """Return `x`, limited to the range from `low` to `high`."""
    return choose(low - x, low, choose(x - high, high, x))


def look_up(table: Any, x: Number) -> tuple[Number, list[Number]]:
    """Return how far `x` is past the start of its row of `table`, and that row's terms.

    `table` has the shape (PIECES, TERMS), and row `i` covers `i <= x < i + 1`. The first and the
    last row also cover everything beyond the table.
    """
    if hasattr(x, "look_up"):
        return x.look_up(table)
    row = np.clip(np.nan_to_num(x), 0, PIECES - 1).astype(int)
    return x - row, list(np.moveaxis(table[row], -1, 0))


class Dual:
    """A value with its derivative along one direction: forward-mode differentiation."""

    def __init__(self, value: Number, slope: Number) -> None:
        """Pair `value` with its derivative, `slope`."""
        self.value = value
        self.slope = slope

    def __add__(self, other: Number) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.slope + other.slope)
        return Dual(self.value + other, self.slope)

    def __sub__(self, other: Number) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value - other.value, self.slope - other.slope)
        return Dual(self.value - other, self.slope)

    def __rsub__(self, other: Number) -> "Dual":
        return Dual(other - self.value, -self.slope)

    def __neg__(self) -> "Dual":
        return Dual(-self.value, -self.slope)

    def __mul__(self, other: Number) -> "Dual":
        if isinstance(other, Dual):
            slope = self.slope * other.value + self.value * other.slope
            return Dual(self.value * other.value, slope)
        return Dual(self.value * other, self.slope * other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Number) -> "Dual":
        if isinstance(other, Dual):
            quotient = self.value / other.value
            return Dual(quotient, (self.slope - quotient * other.slope) / other.value)
        return Dual(self.value / other, self.slope / other)

    def __rtruediv__(self, other: Number) -> "Dual":
        quotient = other / self.value
        return Dual(quotient, -(quotient * self.slope) / self.value)

    def sin(self) -> "Dual":
        """Return the sine, with its derivative."""
        cosine = sin(self.value + math.pi / 2)
        return Dual(sin(self.value), cosine * self.slope)

    def exp(self) -> "Dual":
        """Return the exponential, with its derivative."""
        value = exp(self.value)
        return Dual(value, value * self.slope)

    def tanh(self) -> "Dual":
        """Return the hyperbolic tangent, with its derivative."""
        value = tanh(self.value)
        return Dual(value, (1.0 - value * value) * self.slope)

    def inverse_root(self) -> "Dual":
        """Return `1 / sqrt(self)`, with its derivative."""
        root = inverse_root(self.value)
        return Dual(root, (root * root) * (root * -0.5) * self.slope)

    def power(self, exponent: Number) -> "Dual":
        """Return `self ** exponent`, with its derivative for a constant exponent."""
        lower = power(self.value, exponent - 1.0)
        return Dual(lower * self.value, lower * exponent * self.slope)

    def choose_between(self, above: Number, otherwise: Number) -> "Dual":
        """Return `above` where this number is positive, and `otherwise` elsewhere."""
        if not isinstance(above, Dual):
            above = Dual(above, 0.0)
        if not isinstance(otherwise, Dual):
            otherwise = Dual(otherwise, 0.0)
        value = choose(self.value, above.value, otherwise.value)
        slope = choose(self.value, above.slope, otherwise.slope)
        return Dual(value, slope)

    def look_up(self, table: Any) -> tuple["Dual", list[Number]]:
        """Apply `look_up`. The position within the row has a derivative, and the terms do not."""
        fraction, terms = look_up(table, self.value)
        return Dual(fraction, self.slope), terms
