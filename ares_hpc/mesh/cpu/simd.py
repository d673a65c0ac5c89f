"""Vectors of the processor's width, for compiled loops that the compiler would not vectorise by itself.

A place counts an array's items from its first, in memory order, and is not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_jitable, register_model

_CHOSEN = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
FEATURES = llvmlite.binding.get_host_cpu_features().flatten() if _CHOSEN is None else _CHOSEN
BYTES = 64 if "+avx512f" in FEATURES else 32
_INDEX = ir.IntType(32)
intrinsic: Any = extending.intrinsic  # Its functions are called without their first argument.
# Decorators for the functions that kernels call. They count no references, so they cannot allocate.
called: Any = register_jitable(_nrt=False, error_model="numpy", no_cfunc_wrapper=True)
inlined: Any = register_jitable(_nrt=False, error_model="numpy", no_cfunc_wrapper=True, forceinline=True)


class Vector(types.Type):
    """Real numbers. As complex ones, they alternate between real and imaginary parts."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 8 * BYTES // dtype.bitwidth
        item = ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType()
        self.code, self.pair = ir.VectorType(item, self.lanes), ir.VectorType(item, 2)
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.code)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [place]), Vector(kind.dtype).code.as_pointer())


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _everywhere(builder: Any, value: Any, count: int) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, count), None), value, _INDEX(0))
    return _shuffled(builder, one, one, [0] * count)


def _call(builder: Any, symbol: str, result: Any, values: list[Any]) -> Any:
    signature = ir.FunctionType(result, [each.type for each in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, symbol), values)


def _some(builder: Any, kind: Vector, pointer: Any, count: Any, vector: Any = None) -> Any:
    """Load, or else store, the first `count` lanes. Some processors are slow with masks, so whole vectors have none."""
    slot, name = cgutils.alloca_once(builder, kind.code), "load" if vector is None else "store"
    with builder.if_else(builder.icmp_signed(">=", count, count.type(kind.lanes))) as (whole, part):
        with whole:
            builder.store(*((builder.load(pointer, align=4), slot) if vector is None else (vector, pointer)), align=4)
        with part:
            numbers = ir.VectorType(_INDEX, kind.lanes)(list(range(kind.lanes)))
            mask = builder.icmp_signed("<", numbers, _everywhere(builder, builder.trunc(count, _INDEX), kind.lanes))
            values = [pointer, _INDEX(4), mask]
            values = [*values, kind.code(None)] if vector is None else [vector, *values]
            symbol = f"llvm.masked.{name}.v{kind.lanes}f{kind.dtype.bitwidth}.p0"
            result = _call(builder, symbol, kind.code if vector is None else ir.VoidType(), values)
            if vector is None:
                builder.store(result, slot)
    return builder.load(slot)


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """The items in a vector, as a constant."""
    return types.int64(array), lambda context, *_: context.get_constant(types.int64, Vector(array.dtype).lanes)


@intrinsic
def stride(_: Any, array: Any, axis: Any) -> Any:
    """The places between neighbours along an axis, which must be a literal."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        length = builder.extract_value(
            context.make_array(array)(context, builder, values[0]).strides, axis.literal_value
        )
        return builder.sdiv(length, length.type(array.dtype.bitwidth // 8))

    return (types.int64(array, axis), generate) if isinstance(axis, types.IntegerLiteral) else None


@intrinsic
def item(_: Any, array: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.gep(context.make_array(array)(context, builder, values[0]).data, values[1:]))

    return array.dtype(array, types.int64), generate


@intrinsic
def load(_: Any, array: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *values), align=4)

    return Vector(array.dtype)(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, place: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.int64, Vector(array.dtype)), generate


@intrinsic
def load_first(_: Any, array: Any, place: Any, count: Any) -> Any:
    """At most `count` items, and then zeros."""
    kind = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _some(builder, kind, _pointer(context, builder, array, *values[:2]), values[2])

    return kind(array, types.int64, types.int64), generate


@intrinsic
def store_first(_: Any, array: Any, place: Any, count: Any, vector: Any) -> Any:
    """Store at most `count` items."""
    kind = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _some(builder, kind, _pointer(context, builder, array, *values[:2]), *values[2:])

    return types.void(array, types.int64, types.int64, kind), generate


@intrinsic
def prefetch(_: Any, array: Any, place: Any) -> Any:
    """Ask for a place to be brought into the second cache. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.bitcast(_pointer(context, builder, array, *values), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, types.int64), generate


@intrinsic
def repeated(_: Any, array: Any, place: Any) -> Any:
    """Two items, in every complex lane."""
    kind = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.bitcast(_pointer(context, builder, array, *values), kind.pair.as_pointer())
        pair = builder.load(pointer, align=4)
        return _shuffled(builder, pair, pair, [0, 1] * (kind.lanes // 2))

    return kind(array, types.int64), generate


def _rearrangement(source: Callable[[int, int], int]) -> Any:
    """The function of a vector that fills each lane from `source(lane, lanes)`."""

    @intrinsic
    def rearranged(_: Any, vector: Any) -> Any:
        order = [source(lane, vector.lanes) for lane in range(vector.lanes)]
        return vector(vector), lambda context, builder, _, values: _shuffled(builder, values[0], values[0], order)

    return rearranged


swapped = _rearrangement(lambda lane, _: lane ^ 1)
doubled = _rearrangement(lambda lane, _: lane // 2)
evens = _rearrangement(lambda lane, count: 2 * lane % count)


@intrinsic
def conjugate(_: Any, vector: Any) -> Any:
    signs = vector.code([1.0, -1.0] * (vector.lanes // 2))
    return vector(vector), lambda context, builder, signature, values: builder.fmul(*values, signs, flags=["contract"])


@intrinsic
def transpose(_: Any, source: Any, start: Any, step: Any, target: Any, at: Any, gap: Any) -> Any:
    """The vectors from `at` on, `gap` apart, become the transposed square of those from `start` on, `step` apart.

    In place of a distance, `step` may be an array of vectors' numbers and the first of its entries to use.
    """
    count = Vector(source.dtype).lanes
    half = count // 2
    lower = [lane // 2 + lane % 2 * count for lane in range(count)]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def square(kind: Any, array: Any, first: Any, apart: Any) -> list[Any]:
            if isinstance(apart.type, ir.IntType):
                numbers = [apart.type(row) for row in range(count)]
            else:
                table, entry = cgutils.unpack_tuple(builder, apart)
                data = builder.gep(context.make_array(step[0])(context, builder, table).data, [entry])
                numbers = [builder.load(builder.gep(data, [_INDEX(row)])) for row in range(count)]
                apart = first.type(count)
            places = [builder.add(first, builder.mul(apart, number)) for number in numbers]
            return [_pointer(context, builder, kind, array, place) for place in places]

        rows = [builder.load(pointer, align=4) for pointer in square(source, *values[:3])]
        for _ in range(half.bit_length()):
            rows = [
                _shuffled(builder, rows[row], rows[row + half], [lane + shift for lane in lower])
                for row in range(half)
                for shift in (0, half)
            ]
        for row, pointer in zip(rows, square(target, *values[3:]), strict=True):
            builder.store(row, pointer, align=4)

    steps = types.int64 if isinstance(step, types.Integer) else types.Tuple((step[0], types.int64))
    return types.void(source, types.int64, steps, target, types.int64, types.int64), generate


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """Arithmetic of a vector with a vector, or with a number."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            other = values[1] if right == left else _everywhere(builder, values[1], left.lanes)
            return getattr(builder, instruction)(values[0], other, flags=["contract"])

        return left(left, left if right == left else left.dtype), generate

    overload(operation)(
        lambda left, right: (lambda left, right: apply(left, right)) if isinstance(left, Vector) else None
    )


for _operation, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_operation, _instruction)
