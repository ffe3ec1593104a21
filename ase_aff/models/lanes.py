"""Short vectors of doubles for compiled code. They change the speed and nothing else.

The hot loops gather rows through index lists, which the compiler will not vectorise by itself. A value
of this type holds the same quantity for a *bundle* of frames or points, one per *lane*, and adds, subtracts,
multiplies and divides like a float. LLVM maps it onto whatever registers the processor has. So read a loop
that uses them as if it were for one frame, with `load_wide(array, i)` for `array[i]`.

Plain Numba loops, arranged to vectorise, take 1.4 to 1.6 times as long for the posterior mean
(`python -m benchmarks.lanes`: ethanol and aspirin, 64 and 512 frames, one core of an AMD EPYC with AVX-512).

`load` and `store` see a C-contiguous float64 array as consecutive rows of lanes, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

NARROW = 4  # for loops that keep many sums in registers
WIDE = 8
BROAD = 16  # for those that keep two
_CACHE_LINE = 64  # bytes


def aligned(array: np.ndarray) -> np.ndarray:
    """A C-contiguous copy that starts on a cache line. NumPy's need not, and then loads straddle two."""
    memory = np.empty(8 * array.size + _CACHE_LINE, np.uint8)
    result = np.ndarray(array.shape, np.float64, memory.data, -memory.ctypes.data % _CACHE_LINE)
    result[...] = array
    return result


def in_bundles(array: np.ndarray, width: int = WIDE) -> np.ndarray:
    """(M, ...) as (bundles, ..., `width` lanes), padded with zeros."""
    padded = np.concatenate([array, np.zeros((-len(array) % width, *array.shape[1:]))])
    return aligned(np.moveaxis(padded.reshape(-1, width, *array.shape[1:]), 1, -1))


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        self.llvm = ir.VectorType(ir.DoubleType(), width)
        super().__init__(name=f"Lanes({width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.llvm)


def _row_pointer(context: Any, builder: Any, signature: Any, args: Any, lanes: Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, lanes.llvm.as_pointer()), [row])


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(lanes.llvm, None)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, types.float64), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), lanes.width), None))


def _is_storage(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


def _constructors(lanes: Lanes) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def load(typing: Any, array: Any, row: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_row_pointer(context, builder, signature, args, lanes), align=8)

        return (lanes(array, row), generate) if _is_storage(array) else None

    def zeros(typing: Any) -> Any:
        return lanes(), lambda *_: ir.Constant(lanes.llvm, None)

    return intrinsic(load), intrinsic(zeros)


load_narrow, narrow_zeros = _constructors(Lanes(NARROW))
load_wide, wide_zeros = _constructors(Lanes(WIDE))
load_broad, broad_zeros = _constructors(Lanes(BROAD))


def _store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _row_pointer(context, builder, signature, args, value), align=8)

    return (types.void(array, row, value), generate) if _is_storage(array) else None


def _total(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = ir.DoubleType()(0)
        for lane in range(value.width):
            element = builder.extract_element(args[0], ir.IntType(32)(lane))
            result = builder.fadd(result, element, flags=("reassoc", "nsz"))
        return result

    return types.float64(value), generate


def _fold(typing: Any, value: Any) -> Any:
    """Sum the lanes down to `NARROW` of them, which is far quicker than down to one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, width = args[0], value.width
        while width > NARROW:
            width //= 2
            lower, upper = (
                builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), width)(half))
                for half in np.arange(2 * width).reshape(2, -1).tolist()
            )
            vector = builder.fadd(lower, upper, flags=("contract",))
        return vector

    return Lanes(NARROW)(value), generate


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring `array.flat[index]` into the cache. An index beyond the end does no harm."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _row_pointer(context, builder, signature, args, Lanes(1))
        for_reading, locality, is_data = (ir.IntType(32)(option) for option in (0, 2, 1))
        arguments = builder.bitcast(pointer, cgutils.voidptr_t), for_reading, locality, is_data
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch"), arguments)

    return (types.void(array, index), generate) if _is_storage(array) else None


prefetch: Callable[..., None] = intrinsic(_prefetch)
fold: Callable[..., Any] = intrinsic(_fold)
store: Callable[..., None] = intrinsic(_store)
total: Callable[..., float] = intrinsic(_total)


def _define(operations: tuple[Any, ...], instruction: str) -> None:
    def result_type(left: Any, right: Any) -> Lanes | None:
        lanes, other = (left, right) if isinstance(left, Lanes) else (right, left)
        fits = isinstance(lanes, Lanes) and (other == lanes or isinstance(other, types.Number))
        return lanes if fits else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = (
            _spread(context, builder, value, kind, signature.return_type)
            for value, kind in zip(args, signature.args, strict=True)
        )
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for operation in operations:
        type_callable(operation)(lambda context: result_type)
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(operation, *kinds)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub,), "fsub")
_define((operator.mul,), "fmul")
_define((operator.truediv,), "fdiv")
