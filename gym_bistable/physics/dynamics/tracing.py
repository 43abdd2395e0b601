"""Turns plain functions of `equations` into machine code, unrolled for the chain's structure.

While Numba compiles, such a function runs once on `Symbol`s, whose arithmetic emits LLVM
instructions. A symbol is one number, or a vector of numbers that belong to different chains. A
whole control step then stays in registers, and no auto-vectoriser has to be persuaded.

Traced functions share one convention for arguments. A number or a 1-D array serves every lane. A
2-D array has one column per chain, and is read from `column` on. Nothing checks bounds.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, Protocol

from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from gym_bistable.physics.arithmetic import PIECES, TERMS, Number
from gym_bistable.physics.equations import Numbers, System
from gym_bistable.physics.model import Handle, Signature, plain_system, signature_of
from gym_bistable.physics.structure import Structure

LANES = 16  # chains in one call of a batched function, on every processor
# A longer chain is moved one copy at a time, since its vector code takes too long to compile.
MAX_VECTORISED_CELLS = 24

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


class Code(Protocol):
    """What a traced function does with its arguments."""

    @property
    def structure(self) -> Structure: ...
    def system(self, params: Any) -> System: ...
    def load(self, array: Any, count: int) -> list[Number]: ...
    def store(self, array: Any, values: Numbers) -> None: ...
    def store_across(self, array: Any, values: Numbers) -> None: ...
    def repeat(self, times: Any, step: Callable[[Numbers], Numbers], start: Numbers) -> Numbers: ...


class Symbol:
    """A float64, or a vector of them, in the function that is being compiled.

    In a loop, its instruction is emitted only when it is first needed. That finishes one end of a
    long chain before it begins the other, so far fewer numbers spill from the registers.
    """

    def __init__(self, code: "_Machine", value: Any) -> None:
        self.code, self._value = code, value

    @property
    def value(self) -> Any:
        if isinstance(self._value, partial):
            self._value = self._value()
        return self._value

    def _emit(self, operation: str, *operands: Any) -> Any:
        if not all(isinstance(x, Symbol | Real) for x in operands):
            return NotImplemented
        code = self.code

        def emit() -> Any:
            # "contract" allows fused multiply-adds, and no other rearrangement.
            return getattr(code.builder, operation)(*map(code.value, operands), flags=("contract",))

        return Symbol(code, partial(emit) if code.looping else emit())

    def __add__(self, other: Any) -> Any:
        return self._emit("fadd", self, other)

    def __sub__(self, other: Any) -> Any:
        return self._emit("fsub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._emit("fsub", other, self)

    def __mul__(self, other: Any) -> Any:
        return self._emit("fmul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Any:
        return self._emit("fdiv", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._emit("fdiv", other, self)

    def __neg__(self) -> Any:
        return self._emit("fneg", self)

    def inverse_root(self) -> Any:
        return 1.0 / Symbol(self.code, self.code.call("llvm.sqrt", [self.value]))

    def sin(self) -> "Symbol":
        return Symbol(self.code, self.code.call("llvm.sin", [self.value]))

    def exp(self) -> "Symbol":
        return Symbol(self.code, self.code.call("llvm.exp", [self.value]))

    def tanh(self) -> Any:
        """Its error is about 1e-16 everywhere, so very small results have fewer correct digits."""
        return 1.0 - 2.0 / ((self * 2.0).exp() + 1.0)

    def power(self, exponent: "Symbol") -> "Symbol":
        """To twelve digits, by series: a call of `pow` would take one lane at a time."""
        root = self.inverse_root().inverse_root()
        z = (root - 1.0) / (root + 1.0)  # the logarithm is 8 artanh z
        y = exponent * z * _polynomial([1 / (8 * k) for k in range(1, 25, 2)], z * z)
        result = _polynomial([1 / math.factorial(k) for k in range(12)], y)
        for _ in range(6):  # y is a 64th of the result's logarithm
            result = result * result
        return result

    def choose_between(self, above: Any, otherwise: Any) -> "Symbol":
        code = self.code
        positive = code.builder.fcmp_ordered(">", self.value, code.value(0.0))
        return Symbol(code, code.builder.select(positive, *map(code.value, (above, otherwise))))

    def look_up(self, first_piece: int) -> tuple["Symbol", list["Symbol"]]:
        last = float(PIECES - 1)
        inside = self.choose_between((self - last).choose_between(last, self), 0.0)  # NaN too
        builder = self.code.builder
        piece = builder.fptosi(inside.value, self.code.shaped(_INT32))
        whole = Symbol(self.code, builder.sitofp(piece, self.code.type))
        return self - whole, self.code.table_row(first_piece, piece)


def _polynomial(coefficients: Sequence[float], x: Symbol) -> Symbol:
    """By Horner's rule. The constant term comes first."""
    result: Symbol = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        result = result * x + coefficient
    return result


class _Machine:
    """`Code` that emits instructions, `width` chains wide. An argument is its type and value."""

    def __init__(self, context: Any, builder: Any, width: int, handle: Any, column: Any) -> None:
        self.context, self.builder, self.width = context, builder, width
        self.handle, self.column, self.type = handle, column, self.shaped(_DOUBLE)
        self.signature = signature_of(handle[0].dtype)
        self.structure, self.looping = self.signature.structure, False

    def shaped(self, element: Any) -> Any:
        return element if self.width == 1 else ir.VectorType(element, self.width)

    def everywhere(self, number: Any) -> Any:
        if self.width == 1:
            return number
        first = self.builder.insert_element(self.shaped(number.type)(None), number, _INT32(0))
        return self.builder.shuffle_vector(first, first, self.shaped(_INT32)(None))

    def value(self, x: Symbol | float) -> Any:
        return x.value if isinstance(x, Symbol) else self.everywhere(_DOUBLE(float(x)))

    def call(self, intrinsic: str, arguments: list[Any], suffix: str = "") -> Any:
        name = f"{intrinsic}.{f'v{self.width}' * (self.width > 1)}f64{suffix}"
        signature = ir.FunctionType(self.type, [x.type for x in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, arguments)

    def _array(self, argument: Any) -> Any:
        return self.context.make_array(argument[0])(self.context, self.builder, argument[1])

    def table_row(self, first_piece: int, piece: Any) -> list[Symbol]:
        b = self.builder
        offset = b.mul(b.zext(piece, self.shaped(_INT64)), self.everywhere(_INT64(8 * TERMS)))
        row = b.add(offset, self.everywhere(b.ptrtoint(self._array(self.handle).data, _INT64)))
        terms = []
        for term in range(first_piece * TERMS, (first_piece + 1) * TERMS):
            address = b.add(row, self.everywhere(_INT64(8 * term)))
            pointer = b.inttoptr(address, self.shaped(_DOUBLE.as_pointer()))
            if self.width == 1:
                terms.append(b.load(pointer, align=8))
            else:
                gather = [pointer, _INT32(8), self.everywhere(cgutils.true_bit), self.type(None)]
                terms.append(self.call("llvm.masked.gather", gather, f".v{self.width}p0"))
        return [Symbol(self, term) for term in terms]

    def _address(self, argument: Any, row: int) -> Any:
        kind, array = argument[0], self._array(argument)
        if self.width > 1 and kind.ndim == 2 and kind.layout != "C":
            raise TypeError("the columns of a batch must lie side by side in memory")
        index = [cgutils.intp_t(row), self.column][: kind.ndim]
        address = cgutils.get_item_pointer(self.context, self.builder, kind, array, index)
        return address if kind.ndim == 1 else self.builder.bitcast(address, self.type.as_pointer())

    def system(self, params: Any) -> System:
        count = max(span.stop for span in self.signature.rows.values())
        return self.signature.system(self.load(params, count), int)

    def load(self, array: Any, count: int) -> list[Number]:
        kind, value = array
        if not isinstance(kind, types.Array):
            number = self.context.cast(self.builder, value, kind, types.float64)
            return [Symbol(self, self.everywhere(number))]
        loaded = [self.builder.load(self._address(array, row), align=8) for row in range(count)]
        return [Symbol(self, self.everywhere(x) if kind.ndim == 1 else x) for x in loaded]

    def store(self, array: Any, values: Numbers) -> None:
        for row, x in enumerate(values):
            self.builder.store(self.value(x), self._address(array, row), align=8)

    def store_across(self, array: Any, values: Numbers) -> None:
        """Into a contiguous float32 array that has one row, not one column, for each chain."""
        b, count = self.builder, len(values)
        singles = [b.fptrunc(self.value(x), self.shaped(ir.FloatType())) for x in values]
        first = b.gep(self._array(array).data, [b.mul(self.column, cgutils.intp_t(count))])
        if self.width == 1:
            for i, single in enumerate(singles):
                b.store(single, b.gep(first, [cgutils.intp_t(i)]), align=4)
            return
        block = ir.VectorType(ir.FloatType(), count * self.width)(None)
        for i, single in enumerate(singles):
            for lane in range(self.width):
                number = b.extract_element(single, _INT32(lane))
                block = b.insert_element(block, number, _INT32(lane * count + i))
        b.store(block, b.bitcast(first, block.type.as_pointer()), align=4)

    def repeat(self, times: Any, step: Callable[[Numbers], Numbers], start: Numbers) -> Numbers:
        slots = [cgutils.alloca_once_value(self.builder, self.value(x)) for x in start]

        def current() -> list[Symbol]:
            return [Symbol(self, self.builder.load(slot)) for slot in slots]

        count = self.context.cast(self.builder, times[1], times[0], types.intp)
        with cgutils.for_range(self.builder, count):
            self.looping = True
            for slot, x in zip(slots, step(current()), strict=True):
                self.builder.store(self.value(x), slot)
            self.looping = False
        return current()


class _Python:
    """`Code` that computes at once, for one chain in 1-D arrays."""

    def __init__(self, handle: Handle) -> None:
        self.handle, self.structure = handle, signature_of(handle.dtype).structure

    def system(self, params: Any) -> System:
        return plain_system(self.handle, params)

    def load(self, array: Any, count: int) -> list[Number]:
        return array[:count].tolist() if getattr(array, "ndim", 0) else [float(array)]

    def store(self, array: Any, values: Numbers) -> None:
        array[: len(values)] = values

    store_across = store

    def repeat(self, times: Any, step: Callable[[Numbers], Numbers], start: Numbers) -> Numbers:
        for _ in range(times):
            start = step(start)
        return start


def _vector_width(numbers: int) -> int:
    """How many chains to move at once, where each has that many `numbers` that change.

    Two registers to a number hide the latency of each stage, if there are registers enough.
    """
    register = 8 if "+avx512f" in get_host_cpu_features() else 4
    return 2 * register if numbers <= 6 else register


def _teach_numba(function: Any, result: Callable[[Signature], Any], lower: Any) -> None:
    """`function` takes a `Handle` and anything else, and `result` gives its type."""

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: Sequence[Any], _: Any) -> Any:
            return result(signature_of(arguments[0].dtype))(*map(types.unliteral, arguments))

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(lower)


def _call_subroutine(
    body: Callable[..., None],
    context: Any,
    builder: Any,
    handle: Any,
    column: Any,
    arguments: Sequence[Any],
) -> None:
    """Emit a call of `body` for one chain. All callers share one copy of its instructions."""
    kinds, values = zip(handle, (types.intp, column), *arguments, strict=True)
    name = f"{body.__module__}.{body.__qualname__}{kinds}"
    subroutine = builder.module.globals.get(name)
    if subroutine is None:
        function_type = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        subroutine = ir.Function(builder.module, function_type, name)
        subroutine.linkage = "internal"
        subroutine.attributes.add("noinline")
        inner_builder = ir.IRBuilder(subroutine.append_basic_block())
        inner_handle, (_, inner_column), *inner_arguments = zip(kinds, subroutine.args, strict=True)
        machine = _Machine(
            context, inner_builder, width=1, handle=inner_handle, column=inner_column
        )
        body(machine, *inner_arguments)
        inner_builder.ret_void()
    builder.call(subroutine, values)


def traced(body: Callable[..., None], lanes: int, copies: int = 1) -> Callable[..., None]:
    """`body(code, *arguments)` as `function(handle, column, *arguments)`, for `lanes` columns.

    `copies` of the state change in its loop. Called from Python, it runs as Python.
    """

    def function(handle: Handle, column: int, *arguments: Any) -> None:
        body(_Python(handle), *arguments)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        handle, (kind, first), *arguments = zip(signature.args, values, strict=True)
        first = context.cast(builder, first, kind, types.intp)
        s = signature_of(handle[0].dtype).structure
        is_large = s.cells > MAX_VECTORISED_CELLS
        vector_width = _vector_width(copies * (2 * s.size + s.gauges))
        width = 1 if is_large else min(lanes, vector_width)
        with cgutils.for_range(builder, cgutils.intp_t(lanes // width)) as loop:
            column = builder.add(first, builder.mul(loop.index, cgutils.intp_t(width)))
            if is_large:
                _call_subroutine(body, context, builder, handle, column, arguments)
            else:
                body(_Machine(context, builder, width, handle, column), *arguments)
        return context.get_dummy_value()

    _teach_numba(function, lambda _: types.void, lower)
    return function


def constant(of: Callable[[Signature], Any]) -> Callable[[Handle], Any]:
    """`of(signature)` as `function(handle)`, whose value compiled callers know beforehand."""

    def function(handle: Handle) -> Any:
        return of(signature_of(handle.dtype))

    def lower(context: Any, builder: Any, signature: Any, _: Any) -> Any:
        value = of(signature_of(signature.args[0].dtype))
        return context.get_constant_generic(builder, signature.return_type, value)

    _teach_numba(function, lambda known: typeof(of(known)), lower)
    return function
