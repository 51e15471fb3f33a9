"""A SIMD vector as a type for Numba loops.

LLVM can vectorize a plain loop too, but setting up each loop costs about as much as the work on a
short row.

Numba knows the length of a tuple at compile time, so a `width` is a tuple with one entry for each
lane. A place `at` is (index, end of the row, width). Lanes beyond the end of the row load as zero
and are not stored. A width made of booleans promises that no lane lies beyond the end, which saves
the checks.

Numba's cache notices only changes to `loops.py`. Delete `__pycache__` after a change here.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

_INT32 = ir.IntType(32)


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype} x {count})")


@register_model(Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Vector) -> None:
        entry = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(entry, kind.count))


def _repeat(builder: Any, entry: Any, count: int) -> Any:
    vector = ir.VectorType(entry.type, count)(None)
    for lane in range(count):
        vector = builder.insert_element(vector, entry, _INT32(lane))
    return vector


class _Place:
    """The entries of an array from an index on, given the arguments of `load` or `store`."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        array, at = signature.args[:2]
        index, end = (builder.extract_value(values[1], i) for i in range(2))
        data = context.make_array(array)(context, builder, values[0]).data
        count, left = len(at[2]), builder.sub(end, index)
        self.vector = context.get_value_type(Vector(array.dtype, count))
        self.address = builder.bitcast(builder.gep(data, [index]), self.vector.as_pointer())
        exact = at[2].dtype == types.boolean
        self.full = ir.IntType(1)(1) if exact else builder.icmp_signed(">=", left, left.type(count))
        lanes = ir.VectorType(left.type, count)(list(range(count)))
        self.mask = builder.icmp_signed("<", lanes, _repeat(builder, left, count))
        self._builder, self._suffix = builder, f"v{count}f{array.dtype.bitwidth}.p0"

    def masked(self, verb: str, result: Any, *arguments: Any) -> Any:
        """Emit a masked load or store. These are often slower, so only a row's end uses them."""
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        name = f"llvm.masked.{verb}.{self._suffix}"
        return self._builder.call(
            self._builder.module.declare_intrinsic(name, fnty=kind), arguments
        )


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _Place(context, builder, signature, values)
        with builder.if_else(place.full, likely=True) as (full, partial):
            with full:
                whole = builder.load(place.address, align=1), builder.block
            with partial:
                arguments = place.address, _INT32(1), place.mask, place.vector(None)
                padded = place.masked("load", place.vector, *arguments), builder.block
        result = builder.phi(place.vector)
        result.add_incoming(*whole)
        result.add_incoming(*padded)
        return result

    return Vector(array.dtype, len(at[2]))(array, at), emit


@intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _Place(context, builder, signature, values)
        with builder.if_else(place.full, likely=True) as (full, partial):
            with full:
                builder.store(values[2], place.address, align=1)
            with partial:
                arguments = values[2], place.address, _INT32(1), place.mask
                place.masked("store", ir.VoidType(), *arguments)

    return types.none(array, at, Vector(array.dtype, len(at[2]))), emit


@intrinsic
def zeros(_: Any, dtype: Any, width: Any) -> Any:
    kind = Vector(dtype.dtype, len(width))
    return kind(dtype, width), lambda context, *_: context.get_constant_null(kind)


@intrinsic
def widen(_: Any, vector: Any) -> Any:
    """The vector in float64."""
    wide = Vector(types.float64, vector.count)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.fpext(values[0], context.get_value_type(wide))

    return wide(vector), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum over the lanes."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], _INT32(i)) for i in range(vector.count)]
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(*terms[:2])]
        return terms[0]

    return vector.dtype(vector), emit


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    """Define operators between two vectors, or between a number on the left and a vector."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
            a, b = values
            a = a if isinstance(left, Vector) else _repeat(builder, a, right.count)
            return getattr(builder, instruction)(a, b, flags=["contract"])

        return right(right if isinstance(left, Vector) else right.dtype, right), emit

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the two signatures.
        return (lambda left, right: apply(left, right)) if isinstance(right, Vector) else None

    for operation in operators:
        overload(operation)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
