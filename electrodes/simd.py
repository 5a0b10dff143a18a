"""A numba type that holds four floats in one SIMD register.

Playback moves four initial phases at once. The compiler will not vectorise loops that short by
itself, and doing it by hand makes playback several times faster. A quad takes + - * / with quads
and numbers, so formulas read the same for one ion and for four.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from dxcore.compiling import compiled

WIDTH = 4
Quad = Any  # exists in compiled code only

inlined = compiled(forceinline=True, fastmath={"contract"})

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="quad")


_quad = _QuadType()


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _quad:
        return value
    number = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


def _define(functions: tuple[Callable[..., Any], ...], instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = (
            _as_vector(context, builder, *each) for each in zip(args, signature.args, strict=True)
        )
        return getattr(builder, instruction)(*pair, flags=("contract",))

    for function in functions:

        @infer_global(function)
        class Arithmetic(AbstractTemplate):
            def generic(self, args: Any, keywords: Any) -> Any:
                if _quad in args and all(isinstance(a, _QuadType | types.Number) for a in args):
                    return _quad(*args)
                return None

        for pair in ((_QuadType, _QuadType), (_QuadType, types.Number), (types.Number, _QuadType)):
            lower_builtin(function, *pair)(lower)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul,), "fmul")
_define((operator.truediv,), "fdiv")


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    indices = [
        context.cast(builder, value, own, types.intp)
        for value, own in zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    ]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _fits(array: Any, index: Any) -> bool:
    return bool(array.layout == "C" and array.dtype == types.float64 and len(index) == array.ndim)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The four numbers from array[index] on, along the last axis. Bounds are not checked."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), typ=_VECTOR, align=8)

    return (_quad(array, index), lower) if _fits(array, index) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`; a plain number fills all four places."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _as_vector(context, builder, args[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, value), lower) if _fits(array, index) else None


@intrinsic
def root(typing: Any, value: Any) -> Any:
    """The square root of a quad."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), args
        )

    return _quad(_quad), lower


@intrinsic
def mean(typing: Any, value: Any) -> Any:
    """The mean of a quad's four numbers."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (builder.extract_element(args[0], ir.IntType(32)(i)) for i in range(WIDTH))
        total = builder.fadd(builder.fadd(a, b), builder.fadd(c, d))
        return builder.fmul(total, ir.DoubleType()(1 / WIDTH))

    return types.float64(_quad), lower
