"""Explicit vectors for kernels. They are LLVM's own, which it maps to AVX, SSE or NEON.

A `traced` function runs once, while its caller is compiled, on stand-ins that write down each
operation. So its Python loops and lists cost nothing at run time; `loop` and `when` remain.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8

_INTEGER = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_FUSED = ("contract",)  # A product and a sum may become one instruction.
_builder: ContextVar[ir.IRBuilder] = ContextVar("builder")


def traced(function: Callable[..., None]) -> Any:
    """Let kernels call a function of arrays, which it gets as `Memory`, and integers (`Index`)."""

    def write(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        _builder.set(builder)
        function(
            *(
                Memory(context.make_array(kind)(context, builder, value).data)
                if isinstance(kind, types.Array)
                else Index(context.cast(builder, value, kind, types.int64))
                for kind, value in zip(signature.args, values, strict=True)
            )
        )

    def typed(context: Any, *kinds: Any) -> Any:
        return types.void(*kinds), write

    # Numba reads the number of arguments from here.
    own, given = inspect.signature(typed), inspect.signature(function)
    parameters = [own.parameters["context"], *given.parameters.values()]
    typed.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
    return intrinsic(typed)


@dataclass(frozen=True)
class Index:
    """An integer."""

    value: Any

    def __add__(self, other: Index | int) -> Index:
        return Index(_builder.get().add(self.value, _integer(other)))

    def __sub__(self, other: Index | int) -> Index:
        return Index(_builder.get().sub(self.value, _integer(other)))

    def __mul__(self, other: Index | int) -> Index:
        return Index(_builder.get().mul(self.value, _integer(other)))

    def __floordiv__(self, other: Index | int) -> Index:
        return Index(_builder.get().udiv(self.value, _integer(other)))


def _integer(index: Index | int) -> Any:
    return index.value if isinstance(index, Index) else ir.IntType(64)(int(index))


def loop(start: Index | int, stop: Index | int, step: Index | int = 1) -> Iterator[Index]:
    """A `range` that is run at run time."""
    with cgutils.for_range_slice(_builder.get(), *map(_integer, (start, stop, step))) as (index, _):
        yield Index(index)


def when(index: Index, relation: str, other: Index | int) -> Any:
    """A `with` block that is run if the relation, such as "==", holds at run time."""
    builder = _builder.get()
    return builder.if_then(builder.icmp_signed(relation, index.value, _integer(other)))


@dataclass(frozen=True)
class Vector:
    """`LANES` float32 numbers."""

    value: Any

    @classmethod
    def of(cls, number: Vector | float) -> Vector:
        return number if isinstance(number, Vector) else cls(_VECTOR([float(number)] * LANES))

    def __add__(self, other: Vector) -> Vector:
        return Vector(_builder.get().fadd(self.value, other.value, flags=_FUSED))

    def __sub__(self, other: Vector) -> Vector:
        return Vector(_builder.get().fsub(self.value, other.value, flags=_FUSED))

    def __mul__(self, other: Vector | float) -> Vector:
        return Vector(_builder.get().fmul(self.value, Vector.of(other).value, flags=_FUSED))

    def __neg__(self) -> Vector:
        return Vector(_builder.get().fneg(self.value))

    def shuffled(self, other: Vector, lanes: Sequence[int]) -> Vector:
        """Pick lanes from this vector followed by the other."""
        mask = ir.VectorType(_INTEGER, LANES)(list(lanes))
        return Vector(_builder.get().shuffle_vector(self.value, other.value, mask))


def transposed(rows: Sequence[Vector]) -> list[Vector]:
    """Transpose a square of 8 vectors, by exchanging single lanes, pairs and halves."""
    rows = list(rows)
    for distance, low, high in (
        (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
        (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
        (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
    ):
        for i in range(LANES):
            if not i & distance:
                first, second = rows[i], rows[i + distance]
                rows[i], rows[i + distance] = (first.shuffled(second, m) for m in (low, high))
    return [rows[i] for i in (0, 2, 1, 3, 4, 6, 5, 7)]


@dataclass(frozen=True)
class Memory:
    """An array's elements, as one row. Indexing reads or writes the vector that begins there."""

    pointer: Any

    def __add__(self, offset: Index | int) -> Memory:
        return Memory(_builder.get().gep(self.pointer, [_integer(offset)], inbounds=True))

    def __getitem__(self, offset: Index | int) -> Vector:
        return Vector(_builder.get().load(self._vector(offset), align=4))

    def __setitem__(self, offset: Index | int, vector: Vector) -> None:
        _builder.get().store(vector.value, self._vector(offset), align=4)

    def index(self, offset: Index | int) -> Index:
        """Read one element of an array of int64."""
        return Index(_builder.get().load((self + offset).pointer))

    def broadcast(self, offset: Index | int) -> Vector:
        """Read one element into all lanes."""
        builder = _builder.get()
        number = builder.load((self + offset).pointer)
        first = Vector(builder.insert_element(_VECTOR(None), number, _INTEGER(0)))
        return first.shuffled(first, [0] * LANES)

    def prefetch(self, offset: Index | int) -> None:
        """Ask for a cache line ahead of need. It may lie outside the array."""
        builder, byte = _builder.get(), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, *[_INTEGER] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(builder.gep(self.pointer, [_integer(offset)]), byte)
        builder.call(function, [address, *map(_INTEGER, (0, 2, 1))])  # read, level 2, data

    def _vector(self, offset: Index | int) -> Any:
        return _builder.get().bitcast((self + offset).pointer, _VECTOR.as_pointer())
