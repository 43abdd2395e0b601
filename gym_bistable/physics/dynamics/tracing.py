"""Turns plain functions of `equations` into machine code, unrolled for the chain's structure.

While Numba compiles, such a function runs once on `Symbol`s, whose arithmetic emits LLVM
instructions. A symbol is one number, or a vector of numbers that belong to different chains. A
whole control step then stays in registers, and no auto-vectoriser has to be persuaded.

Traced functions share one convention for arguments. A number or a 1-D array serves every chain. A
2-D array has one column per chain, and is read from `column` on. Nothing checks bounds.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from gym_bistable.physics.arithmetic import Number
from gym_bistable.physics.dynamics.symbols import Argument, Machine
from gym_bistable.physics.equations import Numbers, System
from gym_bistable.physics.model import Handle, Signature, plain_system, signature_of
from gym_bistable.physics.structure import Structure

LANES = 16  # chains in one call of a batched function, on every processor
# A longer chain is moved one copy at a time, since its vector code takes too long to compile.
MAX_VECTORISED_CELLS = 24

_FEW_NUMBERS = 6  # a loop with no more variables can give two vector registers to each


class Code(Protocol):
    """How a traced function reads and writes its arguments, whether it is compiled or not."""

    @property
    def structure(self) -> Structure:
        """The structure of the chains."""

    def system(self, params: Any) -> System:
        """Load `params` as the `System` that the equations take."""

    def load(self, array: Any, count: int) -> list[Number]:
        """Load the first `count` rows of an array, or a single number."""

    def store(self, array: Any, values: Numbers) -> None:
        """Store `values` in the first rows of an array."""

    def store_as_rows(self, array: Any, values: Numbers) -> None:
        """Store `values` in a contiguous float32 array that has one row for each chain."""

    def repeat(self, times: Any, step: Callable[[Numbers], Numbers], start: Numbers) -> Numbers:
        """Apply `step` that many `times` to `start`, and return the result."""


class _Python:
    """The `Code` that computes in plain Python, for one chain in 1-D arrays."""

    def __init__(self, handle: Handle) -> None:
        self.handle = handle
        self.structure = signature_of(handle.dtype).structure

    def system(self, params: Any) -> System:
        return plain_system(self.handle, params)

    def load(self, array: Any, count: int) -> list[Number]:
        is_array = getattr(array, "ndim", 0) > 0
        return array[:count].tolist() if is_array else [float(array)]

    def store(self, array: Any, values: Numbers) -> None:
        array[: len(values)] = values

    store_as_rows = store

    def repeat(self, times: Any, step: Callable[[Numbers], Numbers], start: Numbers) -> Numbers:
        values = start
        for _ in range(times):
            values = step(values)
        return values


def _vector_width(numbers: int) -> int:
    """Return how many chains to move at once, where each has that many `numbers` that change.

    Two registers to a number hide the latency of each stage, if there are registers enough.
    """
    doubles_per_register = 8 if "+avx512f" in get_host_cpu_features() else 4
    return 2 * doubles_per_register if numbers <= _FEW_NUMBERS else doubles_per_register


def _register_with_numba(
    function: Any, result_type: Callable[[Signature], Any], lower: Callable[..., Any]
) -> None:
    """Let compiled code call `function`, whose first argument is a `Handle`.

    `result_type` gives the Numba type that it returns, and `lower` emits its instructions.
    """

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: Sequence[Any], _: Any) -> Any:
            returned = result_type(signature_of(arguments[0].dtype))
            argument_types = [types.unliteral(argument) for argument in arguments]
            return returned(*argument_types)  # calling a Numba type makes a call's signature

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(lower)


def _call_subroutine(
    body: Callable[..., None],
    context: Any,
    builder: Any,
    handle: Argument,
    column: Any,
    arguments: Sequence[Argument],
) -> None:
    """Emit a call of `body` for one chain. All callers share one copy of its instructions."""
    numba_types, values = zip(handle, (types.intp, column), *arguments, strict=True)
    name = f"{body.__module__}.{body.__qualname__}{numba_types}"
    subroutine = builder.module.globals.get(name)
    if subroutine is None:
        function_type = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        subroutine = ir.Function(builder.module, function_type, name)
        subroutine.linkage = "internal"
        subroutine.attributes.add("noinline")
        inner_builder = ir.IRBuilder(subroutine.append_basic_block())
        inner_handle, (_, inner_column), *inner_arguments = zip(
            numba_types, subroutine.args, strict=True
        )
        machine = Machine(context, inner_builder, width=1, handle=inner_handle, column=inner_column)
        body(machine, *inner_arguments)
        inner_builder.ret_void()
    builder.call(subroutine, values)


def traced(body: Callable[..., None], lanes: int, copies: int = 1) -> Callable[..., None]:
    """Turn `body(code, *arguments)` into a `function(handle, column, *arguments)` for Numba.

    Args:
        body: A function that reads and writes its arguments through a `Code`.
        lanes: How many chains one compiled call handles, from `column` on.
        copies: How many copies of the state change in the loop of `body`: 2 with derivatives.

    Returns:
        The function. If it is called from plain Python, it runs as plain Python, on one chain.
    """

    def function(handle: Handle, column: int, *arguments: Any) -> None:
        body(_Python(handle), *arguments)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        handle, column_argument, *arguments = zip(signature.args, values, strict=True)
        column_type, column_value = column_argument
        first_column = context.cast(builder, column_value, column_type, types.intp)
        structure = signature_of(signature.args[0].dtype).structure
        is_large = structure.cells > MAX_VECTORISED_CELLS
        vector_width = _vector_width(copies * (2 * structure.size + structure.n_limits))
        width = 1 if is_large else min(lanes, vector_width)
        with cgutils.for_range(builder, cgutils.intp_t(lanes // width)) as loop:
            column = builder.add(first_column, builder.mul(loop.index, cgutils.intp_t(width)))
            if is_large:
                _call_subroutine(body, context, builder, handle, column, arguments)
            else:
                body(Machine(context, builder, width, handle, column), *arguments)
        return context.get_dummy_value()

    _register_with_numba(function, result_type=lambda _: types.void, lower=lower)
    return function


def constant(of: Callable[[Signature], Any]) -> Callable[[Handle], Any]:
    """Turn `of(signature)` into a `function(handle)`, whose value is compiled in as a constant."""

    def function(handle: Handle) -> Any:
        return of(signature_of(handle.dtype))

    def lower(context: Any, builder: Any, signature: Any, _: Any) -> Any:
        value = of(signature_of(signature.args[0].dtype))
        return context.get_constant_generic(builder, signature.return_type, value)

    _register_with_numba(function, result_type=lambda known: typeof(of(known)), lower=lower)
    return function
