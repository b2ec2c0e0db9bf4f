"""Teach numba the functions of `vectors`, as LLVM's portable vector instructions."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from netsid.kernels.vectors import LANES, blank, load, only, store, total

_ELEMENTS = {types.float64: ir.DoubleType(), types.float32: ir.FloatType(), types.boolean: ir.IntType(8)}
_INDEX = ir.IntType(32)
_ARITHMETIC = {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
}


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.held = dtype, ir.VectorType(_ELEMENTS[dtype], LANES)
        super().__init__(f"Vector({dtype})")


def register() -> None:
    register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.held))
    indices = types.VarArg(types.Integer)
    _define(load, lambda array, i, j=None, k=None: _Vector(array.dtype), _load, (types.Array, indices))
    _define(
        store, lambda vector, array, i, j=None, k=None: types.none, _store, (_Vector, types.Array, indices)
    )
    _define(blank, lambda array: _Vector(array.dtype), _blank, (types.Array,))
    _define(only, lambda kept, vector: vector, _only, (_Vector, _Vector))
    _define(total, lambda vector: vector.dtype, _total, (_Vector,))
    operands = (_Vector, _Vector), (types.Float, _Vector), (_Vector, types.Float)
    for instruction, operators in _ARITHMETIC.items():
        for function in operators:
            _define(function, _promoted, _arithmetic(instruction), *operands)


def _define(function: Any, typer: Any, lower: Any, *arguments: tuple[Any, ...]) -> None:
    type_callable(function)(lambda _: typer)
    for kinds in arguments:
        lower_builtin(function, *kinds)(lower)


def _promoted(a: Any, b: Any) -> _Vector | None:
    """None leaves an operation on anything else to numba."""
    if not (isinstance(a, _Vector) or isinstance(b, _Vector)):
        return None
    return _Vector(max(getattr(a, "dtype", a), getattr(b, "dtype", b)))


def _pointer(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Of an array and the indices that follow it."""
    kind, array = kinds[0], context.make_array(kinds[0])(context, builder, values[0])
    index = [context.cast(builder, i, own, types.intp) for i, own in zip(values[1:], kinds[1:], strict=True)]
    shape, strides = (cgutils.unpack_tuple(builder, sizes) for sizes in (array.shape, array.strides))
    if len(index) < kind.ndim:  # a known length spares a multiplication
        index.append(context.get_constant(types.intp, 0))
        shape[-1] = context.get_constant(types.intp, LANES)
    element = cgutils.get_item_pointer2(context, builder, array.data, shape, strides, kind.layout, index)
    return builder.bitcast(element, _Vector(kind.dtype).held.as_pointer())


def _converted(builder: Any, value: Any, kind: Any, wanted: _Vector) -> Any:
    if not isinstance(kind, _Vector):
        kind = _Vector(kind)
        first = builder.insert_element(ir.Constant(kind.held, None), value, ir.Constant(_INDEX, 0))
        value = _shuffled(builder, first, [0] * LANES)
    if kind == wanted:
        return value
    return (builder.fpext if wanted.dtype > kind.dtype else builder.fptrunc)(value, wanted.held)


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), lanes))


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_pointer(context, builder, signature.args, values), align=1)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = _converted(builder, values[0], signature.args[0], _Vector(signature.args[1].dtype))
    builder.store(vector, _pointer(context, builder, signature.args[1:], values[1:]), align=1)
    return context.get_dummy_value()


def _blank(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return ir.Constant(signature.return_type.held, None)


def _only(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kept, vector = values
    marked = builder.icmp_unsigned("!=", kept, ir.Constant(kept.type, None))
    return builder.select(marked, vector, ir.Constant(vector.type, None))


def _total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector, half = values[0], LANES
    while half := half // 2:
        vector = builder.fadd(vector, _shuffled(builder, vector, [lane ^ half for lane in range(LANES)]))
    return builder.extract_element(vector, ir.Constant(_INDEX, 0))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        a, b = (_converted(builder, value, kind, signature.return_type) for value, kind in operands)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    return lower
