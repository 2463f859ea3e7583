"""A vector of 16 float32 lanes, for use inside compiled kernels.

Numba does not vectorise the sparse loops by itself. These operations are LLVM vector instructions, which become one
AVX-512 instruction each, two of AVX2 or four of NEON. Memory is addressed by integers, so that one call of a kernel can
walk any number of beams. Lanes take +, −, * and /, and a number stands for itself in each lane.

Numba's cache notices a change only in the file that holds a kernel: after editing this one, touch those that import it.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

from bixel.datasets.store.blocks import LANES
from bixel.solvers.compiled import inlined

_SINGLES = ir.VectorType(ir.FloatType(), LANES)
_HALF = ir.VectorType(ir.FloatType(), LANES // 2)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_SHORTS = ir.VectorType(ir.IntType(16), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="bixel.lanes")

    def can_convert_from(self, _context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None


LANES_TYPE = _LanesType()
_ADDRESS = types.int64
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _SINGLES))


def operation(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a function that emits LLVM instructions callable from a kernel, with the given types."""

    def wrap(emit: Callable[..., Any]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            value = emit(builder, *values)
            return context.get_dummy_value() if result is types.void else value

        typed = (result(*arguments), generate)
        typers = [lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed, lambda _, a, b, c, d: typed]
        made: Callable[..., Any] = intrinsic(typers[len(arguments) - 1])
        return made

    return wrap


def load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=2)


def _store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.inttoptr(address, value.type.as_pointer()), align=2)


def shuffle(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    """The given lanes of a and b, side by side."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes)))


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(_INTEGERS, None))


def _call(builder: Any, name: str, result: Any, *values: Any, fastmath: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values, fastmath=fastmath)


def _any(builder: Any, truths: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(truths, ir.IntType(LANES)), ir.IntType(LANES)(0))


@lower_cast(types.Number, _LanesType)  # type: ignore[untyped-decorator]
def _in_each_lane(context: Any, builder: Any, kind: Any, _lanes: Any, value: Any) -> Any:
    return _splat(builder, context.cast(builder, value, kind, types.float32))


def _arithmetic(instruction: str, *symbols: Any) -> None:
    def typer(a: Any, b: Any) -> Any:
        return LANES_TYPE(LANES_TYPE, LANES_TYPE) if LANES_TYPE in (a, b) else None

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=["contract"])

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        lower_builtin(symbol, _LanesType, _LanesType)(emit)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv, operator.itruediv)


@operation(LANES_TYPE, types.float32)
def splat(builder: Any, value: Any) -> Any:
    return _splat(builder, value)


@operation(types.int64, _ADDRESS)
def load_index(builder: Any, address: Any) -> Any:
    return builder.zext(load(builder, address, ir.IntType(32)), ir.IntType(64))


@operation(LANES_TYPE, _ADDRESS)
def load_splat(builder: Any, address: Any) -> Any:
    return _splat(builder, load(builder, address, ir.FloatType()))


@operation(LANES_TYPE, _ADDRESS)
def load_singles(builder: Any, address: Any) -> Any:
    return load(builder, address, _SINGLES)


@operation(LANES_TYPE, _ADDRESS, _ADDRESS)
def load_halves(builder: Any, low: Any, high: Any) -> Any:
    return shuffle(builder, load(builder, low, _HALF), load(builder, high, _HALF), range(LANES))


@operation(LANES_TYPE, _ADDRESS)
def load_shorts(builder: Any, address: Any) -> Any:
    return builder.sitofp(builder.zext(load(builder, address, _SHORTS), _INTEGERS), _SINGLES)


@operation(LANES_TYPE, _ADDRESS, types.float64)
def load_scaled_doubles(builder: Any, address: Any, factor: Any) -> Any:
    return builder.fptrunc(builder.fmul(load(builder, address, _DOUBLES), _splat(builder, factor)), _SINGLES)


@operation(types.void, _ADDRESS, LANES_TYPE)
def store_singles(builder: Any, address: Any, value: Any) -> None:
    _store(builder, address, value)


@operation(types.void, _ADDRESS, LANES_TYPE)
def store_shorts(builder: Any, address: Any, value: Any) -> None:
    """Round values in [0, 65535] to the nearest uint16."""
    whole = builder.fptosi(builder.fadd(value, ir.Constant(_SINGLES, [0.5] * LANES)), _INTEGERS)
    _store(builder, address, builder.trunc(whole, _SHORTS))


@operation(types.void, _ADDRESS, LANES_TYPE, types.float64)
def add_scaled_to_doubles(builder: Any, address: Any, value: Any, factor: Any) -> None:
    scaled = builder.fmul(builder.fpext(value, _DOUBLES), _splat(builder, factor))
    _store(builder, address, builder.fadd(load(builder, address, _DOUBLES), scaled))


@operation(types.void, _ADDRESS)
def prefetch(builder: Any, address: Any) -> None:
    """Ask for a cache line ahead of its use. Any address will do: it is only a hint."""
    pointer = builder.inttoptr(address, ir.IntType(8).as_pointer())
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, *map(ir.IntType(32), (0, 3, 1)))


@operation(LANES_TYPE, LANES_TYPE, _ADDRESS)
def permute(builder: Any, value: Any, address: Any) -> Any:
    """Lane i becomes the lane that the i-th int32 at the address names.

    LLVM knows this pattern as one shuffle only if the vector fits a register, so it is made from halves.
    """
    half, number = LANES // 2, ir.IntType(32)

    def shuffled(source: Any, choices: Any) -> Any:
        result = ir.Constant(source.type, None)
        for lane in map(number, range(half)):
            chosen = builder.extract_element(source, builder.extract_element(choices, lane))
            result = builder.insert_element(result, chosen, lane)
        return result

    choices, halves, results = load(builder, address, _INTEGERS), (range(half), range(half, LANES)), []
    last = ir.Constant(ir.VectorType(number, half), [half - 1] * half)
    for own in (shuffle(builder, choices, choices, lanes) for lanes in halves):
        low, high = (shuffled(shuffle(builder, value, value, lanes), builder.and_(own, last)) for lanes in halves)
        results.append(builder.select(builder.icmp_unsigned(">", own, last), high, low))
    return shuffle(builder, results[0], results[1], range(LANES))


@operation(types.float32, LANES_TYPE)
def total(builder: Any, value: Any) -> Any:
    name = f"llvm.vector.reduce.fadd.v{LANES}f32"
    return _call(builder, name, ir.FloatType(), ir.FloatType()(0), value, fastmath=("reassoc",))


@operation(types.float32, LANES_TYPE)
def largest(builder: Any, value: Any) -> Any:
    return _call(builder, f"llvm.vector.reduce.fmax.v{LANES}f32", ir.FloatType(), value, fastmath=("nnan",))


@operation(types.boolean, LANES_TYPE, types.float32)
def any_above(builder: Any, value: Any, bound: Any) -> Any:
    """Whether some lane's magnitude exceeds the bound."""
    sizes = _call(builder, f"llvm.fabs.v{LANES}f32", _SINGLES, value)
    return _any(builder, builder.fcmp_ordered(">", sizes, _splat(builder, bound)))


@operation(LANES_TYPE, LANES_TYPE, LANES_TYPE, LANES_TYPE, LANES_TYPE)
def if_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@operation(types.boolean, LANES_TYPE, LANES_TYPE)
def any_less(builder: Any, a: Any, b: Any) -> Any:
    return _any(builder, builder.fcmp_ordered("<", a, b))


@operation(LANES_TYPE, LANES_TYPE, LANES_TYPE)
def least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@operation(LANES_TYPE, LANES_TYPE, LANES_TYPE)
def greatest(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@operation(LANES_TYPE, LANES_TYPE, LANES_TYPE, LANES_TYPE)
def clip(builder: Any, value: Any, low: Any, high: Any) -> Any:
    """NaN becomes `low`, so what is clipped can be an index."""
    value = builder.select(builder.fcmp_ordered(">", value, low), value, low)
    return builder.select(builder.fcmp_ordered("<", value, high), value, high)


def _function(name: str) -> Callable[..., Any]:
    return operation(LANES_TYPE, LANES_TYPE)(lambda builder, a: _call(builder, f"llvm.{name}.v{LANES}f32", _SINGLES, a))


floor, magnitude, root = map(_function, ("floor", "fabs", "sqrt"))


@operation(LANES_TYPE, LANES_TYPE)
def power_of_two(builder: Any, whole: Any) -> Any:
    """Of whole numbers from −126 to 127."""
    biased = builder.add(builder.fptosi(whole, _INTEGERS), ir.Constant(_INTEGERS, [127] * LANES))
    return builder.bitcast(builder.shl(biased, ir.Constant(_INTEGERS, [23] * LANES)), _SINGLES)


def _gathered(builder: Any, kind: Any, address: Any, row: Any, width: Any, column: Any) -> Any:
    """A value of that kind from each lane's place in a table of singles.

    The places go through memory. That is quicker than taking them from a register, and than most CPUs' own gathers.
    """
    across = builder.mul(builder.fptosi(row, _INTEGERS), _splat(builder, builder.trunc(width, ir.IntType(32))))
    builder.store(
        builder.add(across, builder.fptosi(column, _INTEGERS)), places := cgutils.alloca_once(builder, _INTEGERS)
    )
    first, values = builder.ptrtoint(places, address.type), ir.Constant(ir.VectorType(kind, LANES), None)
    for lane in range(LANES):
        at = builder.inttoptr(builder.add(first, first.type(4 * lane)), ir.IntType(32).as_pointer())
        place = builder.zext(builder.load_atomic(at, "monotonic", 4), address.type)  # so that LLVM keeps the load
        value = load(builder, builder.add(address, builder.shl(place, place.type(2))), kind)
        values = builder.insert_element(values, value, ir.IntType(32)(lane))
    return values


@operation(LANES_TYPE, _ADDRESS, LANES_TYPE, types.int64, LANES_TYPE)
def gather(builder: Any, address: Any, row: Any, width: Any, column: Any) -> Any:
    """From a table of singles with rows of that width. Rows and columns are whole numbers, and are not checked."""
    return _gathered(builder, ir.FloatType(), address, row, width, column)


@operation(types.UniTuple(LANES_TYPE, 2), _ADDRESS, LANES_TYPE, types.int64, LANES_TYPE)
def gather_pair(builder: Any, address: Any, row: Any, width: Any, column: Any) -> Any:
    """The same, and the next column's, which comes in the same load."""
    pairs = _gathered(builder, ir.DoubleType(), address, row, width, column)
    both = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * LANES))
    return cgutils.pack_array(builder, [shuffle(builder, both, both, range(side, 2 * LANES, 2)) for side in (0, 1)])


@inlined
def exp(value: Any) -> Any:
    """To a few millionths, and never under 2⁻⁶⁰: subnormal numbers are slow."""
    twos = clip(value * math.log2(math.e), -60, 60)
    whole = floor(twos + 0.5)
    x = (twos - whole) * math.log(2)
    return power_of_two(whole) * (1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120))))))


@inlined
def load_row(table: Any, row: Any, first: int) -> Any:
    """From a contiguous table of singles."""
    return load_singles(np.int64(table.ctypes.data) + 4 * (row * table.shape[1] + first))


@inlined
def store_row(table: Any, row: Any, first: int, value: Any) -> None:
    store_singles(np.int64(table.ctypes.data) + 4 * (row * table.shape[1] + first), value)
