"""Vector instructions that Numba's compiler would not find by itself, emitted as LLVM code.

The vectors have the same length on every processor, and LLVM splits them into the registers that
there are. Nothing here checks bounds, and a matrix's rows must be contiguous unless noted.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# A tile's sums fill 12 of AVX2's 16 registers, or 24 of NEON's 32.
TILE_ROWS, TILE_COLUMNS = 6, 16
SQUARE = 8  # the side of a block that is transposed in registers

STORE, ADD, TIMES_SLOPES = range(3)  # what `multiply_tile` can do with a product

_FLOAT, _INT32, _INT64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_ROUNDER = 1.5 * 2**23  # adding this to a float32 leaves the nearest integer in the lowest bits
_LARGEST_EXPONENT = 30.0  # beyond this, the sigmoid is 0 or 1 to 13 digits


class _Vector:
    """Float32 numbers in the function that is being compiled. Arithmetic emits instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _operand(self, other: "_Vector | float") -> Any:
        if isinstance(other, _Vector):
            return other.value
        return ir.Constant(self.value.type, [float(other)] * self.value.type.count)

    def _emit(self, operation: str, other: "_Vector | float") -> "_Vector":
        # "contract" allows fused multiply-adds, and no other rearrangement.
        emit = getattr(self.builder, operation)
        return _Vector(self.builder, emit(self.value, self._operand(other), flags=("contract",)))

    def __add__(self, other: "_Vector | float") -> "_Vector":
        return self._emit("fadd", other)

    def __sub__(self, other: "_Vector | float") -> "_Vector":
        return self._emit("fsub", other)

    def __mul__(self, other: "_Vector | float") -> "_Vector":
        return self._emit("fmul", other)

    def __truediv__(self, other: "_Vector | float") -> "_Vector":
        return self._emit("fdiv", other)

    def where(
        self, comparison: str, bound: float, then: "_Vector | float", otherwise: "_Vector | float"
    ) -> "_Vector":
        holds = self.builder.fcmp_ordered(comparison, self.value, self._operand(bound))
        chosen = self.builder.select(holds, self._operand(then), self._operand(otherwise))
        return _Vector(self.builder, chosen)

    def clipped(self, bound: float) -> "_Vector":
        capped = self.where(">", bound, bound, self)
        return capped.where("<", -bound, -bound, capped)

    def times_power_of_two(self, rounded: "_Vector") -> "_Vector":
        """Multiply by 2**n, where `rounded` is n + `_ROUNDER`, by adding to the exponent's bits."""
        builder, integers = self.builder, ir.VectorType(_INT32, self.value.type.count)
        shift = ir.Constant(integers, [23] * integers.count)
        exponent = builder.shl(builder.bitcast(rounded.value, integers), shift)
        bits = builder.add(builder.bitcast(self.value, integers), exponent)
        return _Vector(builder, builder.bitcast(bits, self.value.type))


class _Matrix:
    """A 2-D float32 array in the function that is being compiled."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.builder = builder
        self.shape = cgutils.unpack_tuple(builder, array.shape)
        self._strides = cgutils.unpack_tuple(builder, array.strides)
        self._bytes = builder.bitcast(array.data, cgutils.voidptr_t)

    def _pointer(self, row: Any, column: Any, kind: Any) -> Any:
        builder = self.builder
        row_start = builder.gep(self._bytes, [builder.mul(row, self._strides[0])])
        address = builder.gep(row_start, [builder.mul(column, self._strides[1])])
        return builder.bitcast(address, kind.as_pointer())

    def load(self, row: Any, column: Any, length: int = TILE_COLUMNS) -> _Vector:
        pointer = self._pointer(row, column, ir.VectorType(_FLOAT, length))
        return _Vector(self.builder, self.builder.load(pointer, align=4))

    def broadcast(self, row: Any, column: Any) -> _Vector:
        """Load one number into every lane."""
        number = self.load(row, column, length=1)
        return _shuffle(number, number, [0] * TILE_COLUMNS)

    def store(self, row: Any, column: Any, vector: _Vector) -> None:
        self.builder.store(vector.value, self._pointer(row, column, vector.value.type), align=4)


def _shuffle(first: _Vector, second: _Vector, lanes: Sequence[int]) -> _Vector:
    """Pick lanes from two vectors laid end to end."""
    mask = ir.Constant(ir.VectorType(_INT32, len(lanes)), list(lanes))
    return _Vector(first.builder, first.builder.shuffle_vector(first.value, second.value, mask))


def _exponential(x: _Vector, factor: float) -> tuple[_Vector, _Vector]:
    """Return the numerator and the denominator of exp(factor * x), to float32's precision.

    This is a power of two times the [3/3] Pade approximant of the rest. An activation needs a
    division anyway, and that one then serves both.
    """
    x = x.clipped(_LARGEST_EXPONENT / abs(factor))
    rounded = x * (factor / math.log(2)) + _ROUNDER
    rest = x - (rounded - _ROUNDER) * (math.log(2) / factor)
    square = rest * rest
    even = square * (12 / factor) + 120 / factor**3
    odd = rest * (square + 60 / factor**2)
    return (even + odd).times_power_of_two(rounded), even - odd


def _relu(x: _Vector) -> tuple[_Vector, _Vector]:
    return x.where("<", 0, 0, x), x.where(">", 0, 1, 0)


def _silu(x: _Vector) -> tuple[_Vector, _Vector]:
    numerator, denominator = _exponential(x, factor=-1)
    sigmoid = denominator / (denominator + numerator)
    value = x * sigmoid
    return value, (value - value * sigmoid) + sigmoid


def _tanh(x: _Vector) -> tuple[_Vector, _Vector]:
    numerator, denominator = _exponential(x, factor=2)
    value = (numerator - denominator) / (numerator + denominator)
    return value, (value * value - 1) * -1


Activation = Callable[[_Vector], tuple[_Vector, _Vector]]  # gives the value and the slope
_ACTIVATIONS = (_relu, _silu, _tanh)  # in the order of `mlp.ACTIVATIONS`


class _Tile:
    """Emits one tile of `a @ b`. Rows beyond the last of `a` repeat the last."""

    def __init__(self, matrices: Sequence[_Matrix], row: Any, column: Any) -> None:
        self.a, self.b, self.out, self.slopes = matrices
        self.builder = builder = self.a.builder
        self.column = column
        last = builder.sub(self.a.shape[0], _INT64(1))
        rows = [builder.add(row, _INT64(i)) for i in range(TILE_ROWS)]
        self.rows = [builder.select(builder.icmp_signed("<", x, last), x, last) for x in rows]

    def products(self) -> list[_Vector]:
        builder = self.builder
        zeros = ir.Constant(ir.VectorType(_FLOAT, TILE_COLUMNS), None)
        sums = [cgutils.alloca_once_value(builder, zeros) for _ in self.rows]
        with cgutils.for_range(builder, self.a.shape[1]) as loop:
            b_row = self.b.load(loop.index, self.column)
            for row, total in zip(self.rows, sums, strict=True):
                term = self.a.broadcast(row, loop.index) * b_row
                builder.store((_Vector(builder, builder.load(total)) + term).value, total)
        return [_Vector(builder, builder.load(total)) for total in sums]

    def store(self, products: Sequence[_Vector]) -> None:
        for row, product in zip(self.rows, products, strict=True):
            self.out.store(row, self.column, product)

    def add(self, products: Sequence[_Vector]) -> None:
        # All loads come before the first store, so that a repeated row is added only once.
        earlier = [self.out.load(row, self.column) for row in self.rows]
        self.store([x + product for x, product in zip(earlier, products, strict=True)])

    def times_slopes(self, products: Sequence[_Vector]) -> None:
        for row, product in zip(self.rows, products, strict=True):
            self.out.store(row, self.column, product * self.slopes.load(row, self.column))


def _switch(builder: Any, choice: Any, branches: Sequence[Callable[[], None]]) -> None:
    """Emit each branch, and code that runs the one whose index is `choice`."""
    done = builder.append_basic_block()
    switch = builder.switch(choice, done)
    for index, emit_branch in enumerate(branches):
        block = builder.append_basic_block()
        switch.add_case(_INT64(index), block)
        builder.position_at_end(block)
        emit_branch()
        builder.branch(done)
    builder.position_at_end(done)


def _matrices(
    context: Any, builder: Any, signature: Any, arguments: Any, count: int
) -> list[_Matrix]:
    """Wrap the first `count` arguments of an intrinsic."""
    return [_Matrix(context, builder, signature.args[i], arguments[i]) for i in range(count)]


@intrinsic
def multiply_tile(
    _: Any, a: Any, b: Any, out: Any, slopes: Any, row: Any, column: Any, ending: Any
) -> Any:
    """Compute the tile of `a @ b` with this corner, and finish it. `a` may have any strides."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        *_, row, column, ending = arguments
        tile = _Tile(_matrices(context, builder, signature, arguments, count=4), row, column)
        products = tile.products()
        endings = tile.store, tile.add, tile.times_slopes
        _switch(builder, ending, [partial(finish, products) for finish in endings])

    return types.void(a, b, out, slopes, types.int64, types.int64, types.int64), emit


def _activate_rows(
    values: _Matrix, slopes: _Matrix | None, column: Any, activation: Activation
) -> None:
    with cgutils.for_range(values.builder, values.shape[0]) as loop:
        value, slope = activation(values.load(loop.index, column))
        values.store(loop.index, column, value)
        if slopes is not None:
            slopes.store(loop.index, column, slope)


@intrinsic
def activate_strip(
    _: Any, values: Any, slopes: Any, column: Any, activation: Any, with_slopes: Any
) -> Any:
    """Apply an activation, in place, to a tile's width of `values` from `column` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values, slopes = _matrices(context, builder, signature, arguments, count=2)
        *_, column, activation, with_slopes = arguments
        with builder.if_else(with_slopes) as cases:
            for case, wanted in zip(cases, (slopes, None), strict=True):
                with case:
                    loop = partial(_activate_rows, values, wanted, column)
                    _switch(builder, activation, [partial(loop, x) for x in _ACTIVATIONS])

    return types.void(values, slopes, types.int64, types.int64, types.boolean), emit


@intrinsic
def transpose_square(_: Any, source: Any, target: Any, row: Any, column: Any) -> Any:
    """Copy the square of `source` with this corner to its place in the transposed `target`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, target = _matrices(context, builder, signature, arguments, count=2)
        *_, row, column = arguments
        lines = [source.load(builder.add(row, _INT64(i)), column, SQUARE) for i in range(SQUARE)]
        for size in (1, 2, 4):  # swap the blocks of this size across each diagonal
            upper = [SQUARE + j - size if j & size else j for j in range(SQUARE)]
            lower = [SQUARE + j if j & size else j + size for j in range(SQUARE)]
            for i in (i for i in range(SQUARE) if not i & size):
                pair = lines[i], lines[i + size]
                lines[i], lines[i + size] = _shuffle(*pair, upper), _shuffle(*pair, lower)
        for i, line in enumerate(lines):
            target.store(builder.add(column, _INT64(i)), row, line)

    return types.void(source, target, types.int64, types.int64), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Begin to load `array[index]` into the cache. `index` is a tuple."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = signature.args[0]
        own = context.make_array(kind)(context, builder, arguments[0])
        indices = cgutils.unpack_tuple(builder, arguments[1])
        item = cgutils.get_item_pointer(context, builder, kind, own, indices)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        for_reading, keep_nearest, as_data = _INT32(0), _INT32(3), _INT32(1)
        address = builder.bitcast(item, cgutils.voidptr_t)
        builder.call(function, [address, for_reading, keep_nearest, as_data])

    return types.void(array, types.UniTuple(types.int64, len(index))), emit
