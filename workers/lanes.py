"""A vector of 16 float32 lanes, for use inside compiled kernels.

Numba does not vectorise the sparse loops by itself. These operations are LLVM vector instructions, which become one
AVX-512 instruction each, two of AVX2 or four of NEON. Memory is addressed by integers, so that one call of a kernel can
walk any number of beams.

Numba's cache notices a change only in the file that holds a kernel: after editing this one, touch those that import it.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from bixel.datasets.store.blocks import LANES

_SINGLES = ir.VectorType(ir.FloatType(), LANES)
_HALF = ir.VectorType(ir.FloatType(), LANES // 2)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_SHORTS = ir.VectorType(ir.IntType(16), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="bixel.lanes")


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
        typers = [lambda _: typed, lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed]
        made: Callable[..., Any] = intrinsic(typers[len(arguments)])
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


@operation(LANES_TYPE, LANES_TYPE, LANES_TYPE)
def add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


@operation(LANES_TYPE, LANES_TYPE, LANES_TYPE)
def multiply(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b)


@operation(LANES_TYPE, LANES_TYPE)
def positive_part(builder: Any, value: Any) -> Any:
    zeros = ir.Constant(_SINGLES, None)
    return builder.select(builder.fcmp_ordered("<", value, zeros), zeros, value)


@operation(LANES_TYPE, LANES_TYPE, LANES_TYPE, LANES_TYPE)
def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.v{LANES}f32", _SINGLES, a, b, c)


@operation(types.float32, LANES_TYPE)
def total(builder: Any, value: Any) -> Any:
    name = f"llvm.vector.reduce.fadd.v{LANES}f32"
    return _call(builder, name, ir.FloatType(), ir.FloatType()(0), value, fastmath=("reassoc",))


@operation(types.boolean, LANES_TYPE, types.float32)
def any_above(builder: Any, value: Any, bound: Any) -> Any:
    """Whether some lane's magnitude exceeds the bound."""
    magnitude = _call(builder, f"llvm.fabs.v{LANES}f32", _SINGLES, value)
    bits = builder.bitcast(builder.fcmp_ordered(">", magnitude, _splat(builder, bound)), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, ir.IntType(LANES)(0))


@operation(LANES_TYPE, LANES_TYPE, LANES_TYPE)
def subtract(builder: Any, a: Any, b: Any) -> Any:
    return builder.fsub(a, b)


@operation(LANES_TYPE, LANES_TYPE, LANES_TYPE)
def divide(builder: Any, a: Any, b: Any) -> Any:
    return builder.fdiv(a, b)
