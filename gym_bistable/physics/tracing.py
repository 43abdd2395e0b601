"""Turns `equations.rk4` into machine code, unrolled for the chain's length.

While Numba compiles, `rk4` runs once on `Symbol`s, whose arithmetic emits LLVM instructions. A
symbol is one number, or a vector of numbers that belong to different chains. The whole control
step then stays in registers, and no auto-vectoriser has to be persuaded.

The intrinsics share one convention for arguments. A number or a 1-D array serves every lane. A
2-D array has one column per chain, and is read from `column` on. Nothing checks bounds.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, overload

from gym_bistable.physics.equations import Dual, Parameters, rk4

LANES = 16  # chains in one call of a batched intrinsic, on every processor


class Symbol:
    """A float64, or a vector of them, in the function that is being compiled."""

    def __init__(self, code: "_Code", value: Any) -> None:
        self.code, self.value = code, value

    def _emit(self, operation: str, other: Any) -> Any:
        if isinstance(other, float):
            other = self.code.broadcast(ir.DoubleType()(other))
        if not isinstance(other, Symbol):
            return NotImplemented
        emit = getattr(self.code.builder, operation)
        # "contract" allows fused multiply-adds, and no other rearrangement.
        return Symbol(self.code, emit(self.value, other.value, flags=("contract",)))

    def __add__(self, other: Any) -> Any:
        return self._emit("fadd", other)

    def __sub__(self, other: Any) -> Any:
        return self._emit("fsub", other)

    def __mul__(self, other: Any) -> Any:
        return self._emit("fmul", other)

    def __neg__(self) -> "Symbol":
        return Symbol(self.code, self.code.builder.fneg(self.value))


class _Code:
    """Loads, stores and loops of symbols that are `width` chains wide."""

    def __init__(self, context: Any, builder: Any, width: int, column: Any) -> None:
        self.context, self.builder, self.width, self.column = context, builder, width, column
        self.type = ir.DoubleType() if width == 1 else ir.VectorType(ir.DoubleType(), width)

    def broadcast(self, number: Any) -> Symbol:
        if self.width == 1:
            return Symbol(self, number)
        first = self.builder.insert_element(self.type(None), number, ir.IntType(32)(0))
        everywhere = ir.VectorType(ir.IntType(32), self.width)(None)
        return Symbol(self, self.builder.shuffle_vector(first, first, everywhere))

    def _address(self, kind: Any, value: Any, row: int) -> Any:
        array = self.context.make_array(kind)(self.context, self.builder, value)
        index = [cgutils.intp_t(row), self.column][: kind.ndim]
        address = cgutils.get_item_pointer(self.context, self.builder, kind, array, index)
        return address if kind.ndim == 1 else self.builder.bitcast(address, self.type.as_pointer())

    def load(self, kind: Any, value: Any, rows: int) -> list[Symbol]:
        if not isinstance(kind, types.Array):
            return [self.broadcast(value)]
        loaded = [self.builder.load(self._address(kind, value, r), align=8) for r in range(rows)]
        return [self.broadcast(x) if kind.ndim == 1 else Symbol(self, x) for x in loaded]

    def store(self, kind: Any, value: Any, symbols: list[Symbol]) -> None:
        for row, symbol in enumerate(symbols):
            self.builder.store(symbol.value, self._address(kind, value, row), align=8)

    def parameters(self, kind: Any, value: Any, n: int) -> Parameters:
        count = len(Parameters._fields) * n
        rows = self.load(kind, value, count)
        return Parameters(*(rows[first : first + n] for first in range(0, count, n)))

    def repeat(
        self, times: Any, step: Callable[[list[Symbol]], list[Symbol]], start: list[Symbol]
    ) -> list[Symbol]:
        slots = [cgutils.alloca_once_value(self.builder, symbol.value) for symbol in start]

        def current() -> list[Symbol]:
            return [Symbol(self, self.builder.load(slot)) for slot in slots]

        with cgutils.for_range(self.builder, times):
            for slot, symbol in zip(slots, step(current()), strict=True):
                self.builder.store(symbol.value, slot)
        return current()


def _vector_width(rows: int) -> int:
    """How many chains to move at once, where each has `rows` numbers that change.

    Two registers to a number hide the latency of each stage, if there are registers enough.
    """
    register = 8 if "+avx512f" in get_host_cpu_features() else 4
    return 2 * register if rows <= 6 else register


@contextmanager
def _each_vector(context: Any, builder: Any, lanes: int, rows: int, first: Any) -> Iterator[_Code]:
    """A loop over `lanes` columns from `first` on."""
    width = min(lanes, _vector_width(rows))
    with cgutils.for_range(builder, cgutils.intp_t(lanes // width)) as loop:
        column = builder.add(first, builder.mul(loop.index, cgutils.intp_t(width)))
        yield _Code(context, builder, width, column)


def _integrator(lanes: int) -> Any:
    """Advance `state` (2n rows) in place by `substeps` RK4 steps of `h` seconds under `force`."""

    @intrinsic
    def integrate(
        _: Any,
        springs: Any,
        state: Any,
        force: Any,
        params: Any,
        h: Any,
        substeps: Any,
        column: Any,
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            n = len(springs)
            with _each_vector(context, builder, lanes, 2 * n, args[6]) as code:
                (push,) = code.load(force, args[2], 1)
                p, length = code.parameters(params, args[3], n), code.broadcast(args[4])
                start = code.load(state, args[1], 2 * n)
                end = code.repeat(args[5], lambda y: rk4(y, push, p, length), start)
                code.store(state, args[1], end)

        index = types.intp
        return types.void(springs, state, force, params, types.float64, index, index), generate

    return integrate


_integrate_one = _integrator(1)
integrate_lanes = _integrator(LANES)


def integrate_one(springs, state, force, params, h, substeps, column):  # type: ignore[no-untyped-def]
    """One chain. Compiled callers get machine code; Python runs this, on a 1-D `state`."""
    values, p = state.tolist(), Parameters(*params.reshape(-1, len(springs)).tolist())
    for _ in range(substeps):
        values = rk4(values, float(force), p, float(h))
    state[:] = values


@overload(integrate_one, inline="always")
def _(springs, state, force, params, h, substeps, column):  # type: ignore[no-untyped-def]
    return lambda springs, state, force, params, h, substeps, column: _integrate_one(
        springs, state, force, params, h, substeps, column
    )


@intrinsic
def differentiate_lanes(
    _: Any,
    springs: Any,
    point: Any,
    direction: Any,
    params: Any,
    h: Any,
    substeps: Any,
    column: Any,
    out: Any,
) -> Any:
    """Store in `out` the derivative of a control step at `point`, along `direction`.

    Both have 2n + 1 rows: the state, then the force.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        size = 2 * len(springs)
        with _each_vector(context, builder, LANES, 2 * size, args[6]) as code:
            *values, force = code.load(point, args[1], size + 1)
            *slopes, force_slope = code.load(direction, args[2], size + 1)
            p, length = code.parameters(params, args[3], len(springs)), code.broadcast(args[4])

            def substep(y: list[Symbol]) -> list[Symbol]:
                state = list(map(Dual, y[:size], y[size:]))
                state = rk4(state, Dual(force, force_slope), p, length)
                return [x.value for x in state] + [x.slope for x in state]

            code.store(out, args[7], code.repeat(args[5], substep, values + slopes)[size:])

    index = types.intp
    return types.void(springs, point, direction, params, types.float64, index, index, out), generate
