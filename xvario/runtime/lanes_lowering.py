"""Teaches numba the operations of `lanes`. LLVM splits the vectors to suit any processor."""

import operator
from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_jitable, register_model, type_callable

from xvario.runtime import lanes

DOUBLES = ir.VectorType(ir.DoubleType(), lanes.WIDTH)
SINGLES = ir.VectorType(ir.FloatType(), lanes.WIDTH)
BITS = ir.VectorType(ir.IntType(1), lanes.WIDTH)


class LanesType(types.Type):
    """numba's type for a vector of float64."""


class MaskType(types.Type):
    """numba's type for the result of comparing two vectors."""


LANES = LanesType("xvario.Lanes")
MASK = MaskType("xvario.Mask")
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, DOUBLES))
register_model(MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, BITS))
register_jitable(lanes.padded)


def _as_vector(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type
) -> ir.Value:
    """Emit code that puts a number in every lane. A vector is passed through."""
    if not isinstance(kind, types.Number):
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(DOUBLES(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes.WIDTH)(None))


def _declare(
    function: Callable[..., object], result: types.Type, signatures: list[tuple[type, ...]]
) -> None:
    """Tell numba that `function` returns `result` for arguments of any of these signatures."""

    def result_for(*kinds: types.Type) -> types.Type | None:
        for signature in signatures:
            if all(map(isinstance, kinds, signature)):
                return result
        return None

    # numba reads the number of arguments from the typer's own signature.
    typers: dict[int, Callable[..., object]] = {
        1: lambda first: result_for(first),
        2: lambda first, second: result_for(first, second),
        3: lambda first, second, third: result_for(first, second, third),
    }
    type_callable(function)(lambda context: typers[len(signatures[0])])


def _define(
    function: Callable[..., object],
    result: types.Type,
    signatures: list[tuple[type, ...]],
    emit: Callable[..., ir.Value],
) -> None:
    """Register an operation on vectors; numbers among its arguments are broadcast."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        typed = zip(arguments, signature.args, strict=True)
        vectors = [_as_vector(context, builder, value, kind) for value, kind in typed]
        return emit(builder, *vectors)

    _declare(function, result, signatures)
    for signature in signatures:
        lower_builtin(function, *signature)(lower)


def _intrinsic(name: str, vector: ir.VectorType = DOUBLES) -> Callable[..., ir.Value]:
    """Return a function that emits a call of one of LLVM's built-in vector functions."""

    def emit(builder: ir.IRBuilder, *arguments: ir.Value) -> ir.Value:
        kind = ir.FunctionType(vector, [vector] * len(arguments))
        full_name = f"llvm.{name}.v{lanes.WIDTH}{vector.element.intrinsic_name}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, full_name), arguments
        )

    return emit


def _comparison(symbol: str) -> Callable[..., ir.Value]:
    """Return a function that emits a comparison, which is false in any lane that holds NaN."""
    return lambda builder, first, second: builder.fcmp_ordered(symbol, first, second)


def _rough_sqrt(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    root = _intrinsic("sqrt", SINGLES)(builder, builder.fptrunc(value, SINGLES))
    return builder.fpext(root, DOUBLES)


def _any_lane(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    """Emit code that packs the mask into one integer, and tests that against zero."""
    packed = ir.IntType(lanes.WIDTH)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, packed), packed(0))


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
) -> ir.Value:
    """Emit a pointer to the vector at an index. The arguments start with array and index."""
    array_type, index_type = signature.args[:2]
    if array_type.dtype != types.float64 or array_type.layout != "C":
        raise TypeError(f"Lanes need a contiguous float64 array, not {array_type}.")
    array = context.make_array(array_type)(context, builder, arguments[0])
    typed = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in typed]
    if context.enable_boundscheck:  # of the last lane; the first is checked below
        last = [*index[:-1], builder.add(index[-1], index[-1].type(lanes.WIDTH - 1))]
        cgutils.get_item_pointer(context, builder, array_type, array, last, boundscheck=True)
    pointer = cgutils.get_item_pointer(
        context, builder, array_type, array, index, boundscheck=context.enable_boundscheck
    )
    return builder.bitcast(pointer, DOUBLES.as_pointer())


@lower_builtin(lanes.load, types.Array, types.BaseTuple)
def _load(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
) -> ir.Value:
    return builder.load(_address(context, builder, signature, arguments), align=8, typ=DOUBLES)


@lower_builtin(lanes.store, types.Array, types.BaseTuple, LanesType)
def _store(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
) -> ir.Value:
    builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


_declare(lanes.load, LANES, [(types.Array, types.BaseTuple)])
_declare(lanes.store, types.none, [(types.Array, types.BaseTuple, LanesType)])

_ONE: list[tuple[type, ...]] = [(LanesType,)]
_TWO: list[tuple[type, ...]] = [
    (LanesType, LanesType),
    (LanesType, types.Number),
    (types.Number, LanesType),
]
for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), LANES, _TWO, getattr(ir.IRBuilder, _emit))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), MASK, _TWO, _comparison(_symbol))
_define(operator.and_, MASK, [(MaskType, MaskType)], ir.IRBuilder.and_)
_define(abs, LANES, _ONE, _intrinsic("fabs"))
_define(lanes.splat, LANES, [(types.Number,)], lambda builder, value: value)
_define(lanes.where, LANES, [(MaskType, *two) for two in _TWO], ir.IRBuilder.select)
_define(
    lanes.fma,
    LANES,
    [(*two, last) for two in _TWO for last in (LanesType, types.Number)],
    _intrinsic("fmuladd"),
)
_define(lanes.sqrt, LANES, _ONE, _intrinsic("sqrt"))
_define(lanes.rough_sqrt, LANES, _ONE, _rough_sqrt)
_define(lanes.rint, LANES, _ONE, _intrinsic("rint"))
_define(lanes.any_lane, types.boolean, [(MaskType,)], _any_lane)
