"""Numbers whose arithmetic emits LLVM instructions, and the machine that loads and stores them.

`tracing.py` runs the plain equations on these symbols to compile them. A symbol is one number, or
a vector with one number for each of several chains. Each place in such a vector is a "lane".
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from gym_bistable.physics.arithmetic import PIECES, TERMS, Number
from gym_bistable.physics.equations import Numbers, System
from gym_bistable.physics.model import signature_of

_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_DOUBLE_BYTES = 8
_SINGLE_BYTES = 4

_ARTANH_SERIES = [1 / (8 * k) for k in range(1, 25, 2)]  # of artanh(z) / (8 z), in powers of z²
_EXP_SERIES = [1 / math.factorial(k) for k in range(12)]


class Symbol:
    """A float64, or a vector of them, in the function that is being compiled.

    In a loop, its instruction is emitted only when it is first needed. That finishes one end of a
    long chain before it begins the other, so far fewer numbers spill from the registers.
    """

    def __init__(self, code: "Machine", value: Any) -> None:
        self.code = code
        self._value = value  # an LLVM value, or a `partial` that emits it

    @property
    def value(self) -> Any:
        """The LLVM value, whose instruction is emitted here if it was put off."""
        if isinstance(self._value, partial):
            self._value = self._value()
        return self._value

    def _emit(self, operation: str, *operands: Any) -> Any:
        if not all(isinstance(x, Symbol | Real) for x in operands):
            return NotImplemented
        code = self.code

        def emit() -> Any:
            instruction = getattr(code.builder, operation)
            values = [code.value(operand) for operand in operands]
            # "contract" allows fused multiply-adds, and no other rearrangement.
            return instruction(*values, flags=("contract",))

        return Symbol(code, partial(emit) if code.looping else emit())

    def __add__(self, other: Any) -> Any:
        return self._emit("fadd", self, other)

    def __sub__(self, other: Any) -> Any:
        return self._emit("fsub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._emit("fsub", other, self)

    def __mul__(self, other: Any) -> Any:
        return self._emit("fmul", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        return self._emit("fdiv", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._emit("fdiv", other, self)

    def __neg__(self) -> Any:
        return self._emit("fneg", self)

    def inverse_root(self) -> Any:
        """Return one over the square root."""
        return 1.0 / Symbol(self.code, self.code.call("llvm.sqrt", [self.value]))

    def sin(self) -> "Symbol":
        """Return the sine."""
        return Symbol(self.code, self.code.call("llvm.sin", [self.value]))

    def exp(self) -> "Symbol":
        """Return the exponential."""
        return Symbol(self.code, self.code.call("llvm.exp", [self.value]))

    def tanh(self) -> Any:
        """Return the hyperbolic tangent, to about 1e-16, so a tiny result has few right digits."""
        return 1.0 - 2.0 / ((self * 2.0).exp() + 1.0)

    def power(self, exponent: "Symbol") -> "Symbol":
        """Return this number to the power of `exponent`, to twelve digits.

        It sums series, because a call of `pow` would take one lane at a time.
        """
        fourth_root = self.inverse_root().inverse_root()
        z = (fourth_root - 1.0) / (fourth_root + 1.0)  # this number's logarithm is 8 artanh z
        log_of_64th_root = exponent * z * _polynomial(_ARTANH_SERIES, z * z)
        result = _polynomial(_EXP_SERIES, log_of_64th_root)
        for _ in range(6):  # six squarings raise it to the 64th power
            result = result * result
        return result

    def choose_between(self, above: Any, otherwise: Any) -> "Symbol":
        """Return `above` in the lanes where this number is above 0, and `otherwise` elsewhere."""
        code = self.code
        is_positive = code.builder.fcmp_ordered(">", self.value, code.value(0.0))
        chosen = code.builder.select(is_positive, code.value(above), code.value(otherwise))
        return Symbol(code, chosen)

    def look_up(self, first_piece: int) -> tuple["Symbol", list["Symbol"]]:
        """Find the piece of a curve in which this number, counted in pieces, lies.

        Return the distance from that piece's start, and its polynomial's terms. The curve's table
        begins at row `first_piece` of the handle.
        """
        code = self.code
        last_piece = float(PIECES - 1)
        capped = (self - last_piece).choose_between(last_piece, self)
        inside = self.choose_between(capped, 0.0)  # NaN becomes 0 too
        piece = code.builder.fptosi(inside.value, code.lanes_of(_INT32))
        piece_start = Symbol(code, code.builder.sitofp(piece, code.type))
        return self - piece_start, code.table_row(first_piece, piece)


def _polynomial(coefficients: Sequence[float], x: Symbol) -> Symbol:
    """Evaluate a polynomial by Horner's rule. The constant term comes first."""
    result: Symbol = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        result = result * x + coefficient
    return result


# An argument of the function that is being compiled: its Numba type, and its LLVM value.
Argument = tuple[Any, Any]


class Machine:
    """The `tracing.Code` that emits instructions for `width` chains at once, from `column` on."""

    def __init__(
        self, context: Any, builder: Any, width: int, handle: Argument, column: Any
    ) -> None:
        self.context = context
        self.builder = builder
        self.width = width
        self.handle = handle
        self.column = column
        self.type = self.lanes_of(_DOUBLE)
        handle_type, _ = handle
        self.signature = signature_of(handle_type.dtype)
        self.structure = self.signature.structure
        self.looping = False

    def lanes_of(self, element: Any) -> Any:
        """Return the LLVM type that has one `element` for each lane."""
        return element if self.width == 1 else ir.VectorType(element, self.width)

    def broadcast(self, number: Any) -> Any:
        """Return an LLVM value that has `number` in every lane."""
        if self.width == 1:
            return number
        zeros = self.lanes_of(number.type)(None)
        in_first_lane = self.builder.insert_element(zeros, number, _INT32(0))
        source_lanes = self.lanes_of(_INT32)(None)  # all 0
        return self.builder.shuffle_vector(in_first_lane, in_first_lane, source_lanes)

    def value(self, x: Symbol | float) -> Any:
        """Return the LLVM value of a symbol or of a constant."""
        return x.value if isinstance(x, Symbol) else self.broadcast(_DOUBLE(float(x)))

    def call(self, intrinsic: str, arguments: list[Any], suffix: str = "") -> Any:
        """Emit a call of an LLVM intrinsic that gives a float64 for each lane."""
        type_name = "f64" if self.width == 1 else f"v{self.width}f64"
        name = f"{intrinsic}.{type_name}{suffix}"
        signature = ir.FunctionType(self.type, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, arguments)

    def _array(self, argument: Argument) -> Any:
        array_type, value = argument
        return self.context.make_array(array_type)(self.context, self.builder, value)

    def table_row(self, first_piece: int, piece: Any) -> list[Symbol]:
        """Load the terms in row `first_piece + piece` of the handle, with a `piece` per lane."""
        builder = self.builder
        wide_piece = builder.zext(piece, self.lanes_of(_INT64))
        offset = builder.mul(wide_piece, self.broadcast(_INT64(_DOUBLE_BYTES * TERMS)))
        table_address = builder.ptrtoint(self._array(self.handle).data, _INT64)
        row_address = builder.add(offset, self.broadcast(table_address))
        terms = []
        for term in range(first_piece * TERMS, (first_piece + 1) * TERMS):
            address = builder.add(row_address, self.broadcast(_INT64(_DOUBLE_BYTES * term)))
            terms.append(Symbol(self, self._gather(address)))
        return terms

    def _gather(self, address: Any) -> Any:
        """Load a float64 from each lane's own `address`, which is an integer."""
        pointer = self.builder.inttoptr(address, self.lanes_of(_DOUBLE.as_pointer()))
        if self.width == 1:
            return self.builder.load(pointer, align=_DOUBLE_BYTES)
        alignment = _INT32(_DOUBLE_BYTES)
        mask = self.broadcast(cgutils.true_bit)
        fallback = self.type(None)
        arguments = [pointer, alignment, mask, fallback]
        return self.call("llvm.masked.gather", arguments, suffix=f".v{self.width}p0")

    def _address(self, argument: Argument, row: int) -> Any:
        """Return a pointer to an array's `row`, at this machine's column if the array is 2-D."""
        array_type, _ = argument
        array = self._array(argument)
        if self.width > 1 and array_type.ndim == 2 and array_type.layout != "C":
            raise TypeError("the columns of a batch must lie side by side in memory")
        index = [cgutils.intp_t(row), self.column][: array_type.ndim]
        address = cgutils.get_item_pointer(self.context, self.builder, array_type, array, index)
        if array_type.ndim == 1:
            return address
        return self.builder.bitcast(address, self.type.as_pointer())

    def system(self, params: Argument) -> System:
        """Load `params` as the `System` that the equations take."""
        count = max(span.stop for span in self.signature.rows.values())
        # A symbol finds a curve's table by the number of its first piece.
        return self.signature.system(self.load(params, count), int)

    def load(self, array: Argument, count: int) -> list[Number]:
        """Load the first `count` rows of an array, or a single number."""
        numba_type, value = array
        if not isinstance(numba_type, types.Array):
            number = self.context.cast(self.builder, value, numba_type, types.float64)
            return [Symbol(self, self.broadcast(number))]
        rows = [
            self.builder.load(self._address(array, row), align=_DOUBLE_BYTES)
            for row in range(count)
        ]
        if numba_type.ndim == 1:
            rows = [self.broadcast(row) for row in rows]
        return [Symbol(self, row) for row in rows]

    def store(self, array: Argument, values: Numbers) -> None:
        """Store `values` in the first rows of an array."""
        for row, x in enumerate(values):
            self.builder.store(self.value(x), self._address(array, row), align=_DOUBLE_BYTES)

    def store_as_rows(self, array: Argument, values: Numbers) -> None:
        """Store `values` in a contiguous float32 array that has one row for each chain."""
        builder = self.builder
        count = len(values)
        singles = [builder.fptrunc(self.value(x), self.lanes_of(ir.FloatType())) for x in values]
        data = self._array(array).data
        first = builder.gep(data, [builder.mul(self.column, cgutils.intp_t(count))])
        if self.width == 1:
            for i, single in enumerate(singles):
                builder.store(single, builder.gep(first, [cgutils.intp_t(i)]), align=_SINGLE_BYTES)
            return
        transposed = ir.VectorType(ir.FloatType(), count * self.width)(None)
        for i, single in enumerate(singles):
            for lane in range(self.width):
                number = builder.extract_element(single, _INT32(lane))
                transposed = builder.insert_element(transposed, number, _INT32(lane * count + i))
        destination = builder.bitcast(first, transposed.type.as_pointer())
        builder.store(transposed, destination, align=_SINGLE_BYTES)

    def repeat(
        self, times: Argument, step: Callable[[Numbers], Numbers], start: Numbers
    ) -> Numbers:
        """Emit a loop that applies `step` that many `times` to `start`, and return the result."""
        variables = [cgutils.alloca_once_value(self.builder, self.value(x)) for x in start]

        def load_variables() -> list[Symbol]:
            return [Symbol(self, self.builder.load(variable)) for variable in variables]

        times_type, times_value = times
        count = self.context.cast(self.builder, times_value, times_type, types.intp)
        with cgutils.for_range(self.builder, count):
            self.looping = True
            for variable, x in zip(variables, step(load_variables()), strict=True):
                self.builder.store(self.value(x), variable)
            self.looping = False
        return load_variables()
