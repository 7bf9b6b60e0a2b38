"""Short vectors for numba, as LLVM vector values.

LLVM splits a vector over whatever registers the processor has, and fuses no float operations, so results are
the same everywhere. Only `shuffle`, `signed` and those that need `HAS_VBMI` name instructions. No load or
store is bounds-checked.
"""

import operator
from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_FORCED = vars(config)["CPU_FEATURES"]  # set by NUMBA_CPU_FEATURES, or NUMBA_CPU_NAME=generic
_FEATURES = (get_host_cpu_features() if _FORCED is None else _FORCED).split(",")
_SHUFFLES = (
    ("+avx512bw", 64, "llvm.x86.avx512.pshuf.b.512"),
    ("+avx2", 32, "llvm.x86.avx2.pshuf.b"),
    ("+ssse3", 16, "llvm.x86.ssse3.pshuf.b.128"),
    ("+neon", 16, "llvm.aarch64.neon.tbl1.v16i8"),
)
REGISTER_BYTES, SHUFFLE = next((row[1:] for row in _SHUFFLES if row[0] in _FEATURES), (16, None))
HAS_VBMI = {"+avx512vbmi", "+avx512vnni", "+gfni"} <= set(_FEATURES)  # from Ice Lake and Zen 4 on
_INT = ir.IntType(32)


def constant(value: int) -> tuple[int, ...]:
    """A number that a kernel is compiled for. The kernel reads it with `len`, or gives it as a lane count."""
    return (0,) * value


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _primitive(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(context, builder, signature, *values)` callable in kernels. `result` maps argument types."""

    def register(emit: Callable[..., Any]) -> Any:
        def typed(*kinds: Any) -> Any:
            return result(*kinds)(*kinds), lambda c, b, signature, values: emit(c, b, signature, *values)

        by_arity = {  # numba reads an intrinsic's parameters from its signature
            1: lambda _, a: typed(a),
            2: lambda _, a, b: typed(a, b),
            3: lambda _, a, b, c: typed(a, b, c),
        }
        return intrinsic(prefer_literal=True)(by_arity[result.__code__.co_argcount])

    return register


def _count(lanes: Any) -> int:
    return len(lanes) if isinstance(lanes, types.BaseTuple) else lanes.literal_value


def _pick(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    order = list(map(int, lanes))
    mask = ir.Constant(ir.VectorType(_INT, len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, vector.dtype)
    one = builder.insert_element(ir.VectorType(scalar.type, 1)(ir.Undefined), scalar, _INT(0))
    return _pick(builder, one, one, [0] * vector.lanes)


def _address(context: Any, builder: Any, signature: Any, array: Any, index: Any, element: Any) -> Any:
    array_kind, index_kind = signature.args[:2]
    places = zip(cgutils.unpack_tuple(builder, index), index_kind, strict=True)
    indices = [context.cast(builder, place, kind, types.intp) for place, kind in places]
    fields = context.make_array(array_kind)(context, builder, array)
    pointer = cgutils.get_item_pointer(context, builder, array_kind, fields, indices)
    return builder.bitcast(pointer, element.as_pointer())


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@_primitive(lambda array, index, lanes: Vector(array.dtype, _count(lanes)))
def load(context: Any, builder: Any, signature: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`load(array, index, lanes)`: consecutive elements, from the tuple `index` on."""
    vector = context.get_value_type(signature.return_type)
    return builder.load(_address(context, builder, signature, array, index, vector), align=1)


@_primitive(lambda array, index, vector: types.none if array.dtype == vector.dtype else None)
def store(context: Any, builder: Any, signature: Any, array: Any, index: Any, vector: Any) -> Any:
    builder.store(vector, _address(context, builder, signature, array, index, vector.type), align=1)
    return context.get_dummy_value()


@_primitive(lambda array, index: types.none)
def prefetch(context: Any, builder: Any, signature: Any, array: Any, index: Any) -> Any:
    address = _address(context, builder, signature, array, index, ir.IntType(8))
    read, keep, data = (_INT(flag) for flag in (0, 3, 1))
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, read, keep, data)
    return context.get_dummy_value()


@_primitive(lambda scalar, lanes: Vector(types.unliteral(scalar), _count(lanes)))
def splat(context: Any, builder: Any, signature: Any, scalar: Any, lanes: Any) -> Any:
    return _spread(context, builder, scalar, signature.args[0], signature.return_type)


@_primitive(lambda vector, to: Vector(to.dtype, vector.lanes * vector.dtype.bitwidth // to.dtype.bitwidth))
def view(context: Any, builder: Any, signature: Any, vector: Any, to: Any) -> Any:
    """The same bits as another element type."""
    return builder.bitcast(vector, context.get_value_type(signature.return_type))


@_primitive(lambda vector, to: Vector(to.dtype, vector.lanes))
def resize(context: Any, builder: Any, signature: Any, vector: Any, to: Any) -> Any:
    """Unsigned integers, widened or cut to another integer type."""
    kind = context.get_value_type(signature.return_type)
    return (builder.zext if kind.element.width > vector.type.element.width else builder.trunc)(vector, kind)


@_primitive(lambda vector: Vector(types.float64, vector.lanes))
def doubles(context: Any, builder: Any, signature: Any, vector: Any) -> Any:
    return builder.fpext(vector, context.get_value_type(signature.return_type))


@_primitive(lambda address, element, shape: types.Array(element.dtype, len(shape), "C"))
def array_at(context: Any, builder: Any, signature: Any, address: Any, element: Any, shape: Any) -> Any:
    """Unlike numba's `carray`, it works in helpers that count no references."""
    kind, sizes = signature.return_type, cgutils.unpack_tuple(builder, shape)
    array, item = (
        context.make_array(kind)(context, builder),
        context.get_constant(types.intp, kind.dtype.bitwidth // 8),
    )
    strides = list(accumulate(sizes[:0:-1], builder.mul, initial=item))[::-1]
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(array, data=data, shape=sizes, strides=strides, itemsize=item, meminfo=None)
    return array._getvalue()


@_primitive(lambda array, index: array.dtype)
def count_up(context: Any, builder: Any, signature: Any, array: Any, index: Any) -> Any:
    """Add 1 to an int32 that threads share, and return what it was. No access moves across this."""
    return builder.atomic_rmw(
        "add", _address(context, builder, signature, array, index, _INT), _INT(1), "acq_rel"
    )


@_primitive(lambda array, index: array.dtype)
def counted(context: Any, builder: Any, signature: Any, array: Any, index: Any) -> Any:
    """Read such a number, and so all that was written before it went up."""
    return builder.load_atomic(_address(context, builder, signature, array, index, _INT), "acquire", 4)


@_primitive(lambda mask, chosen, other: other)
def select(context: Any, builder: Any, signature: Any, mask: Any, chosen: Any, other: Any) -> Any:
    return builder.select(mask, _spread(context, builder, chosen, *signature.args[1:]), other)


@_primitive(lambda left, right: left)
def maximum(context: Any, builder: Any, signature: Any, left: Any, right: Any) -> Any:
    """Of signed integers."""
    return _call(builder, f"llvm.smax.v{left.type.count}{left.type.element}", left.type, left, right)


@_primitive(lambda left, right: left)
def average(context: Any, builder: Any, signature: Any, left: Any, right: Any) -> Any:
    """Of bytes, with halves rounded up. LLVM knows this for one instruction."""
    words = ir.VectorType(ir.IntType(16), left.type.count)
    ones = ir.Constant(words, [1] * words.count)
    sums = builder.add(builder.add(builder.zext(left, words), builder.zext(right, words)), ones)
    return builder.trunc(builder.lshr(sums, ones), left.type)


@_primitive(lambda even, odd: Vector(even.dtype, 2 * even.lanes))
def interleave(context: Any, builder: Any, signature: Any, even: Any, odd: Any) -> Any:
    lanes = even.type.count
    return _pick(builder, even, odd, (lane // 2 + lane % 2 * lanes for lane in range(2 * lanes)))


@_primitive(lambda first, second: Vector(first.dtype, 2 * first.lanes))
def concatenate(context: Any, builder: Any, signature: Any, first: Any, second: Any) -> Any:
    return _pick(builder, first, second, range(2 * first.type.count))


@_primitive(lambda vector, times: Vector(vector.dtype, vector.lanes * _count(times)))
def repeat(context: Any, builder: Any, signature: Any, vector: Any, times: Any) -> Any:
    return _pick(builder, vector, vector, [*range(vector.type.count)] * _count(signature.args[1]))


@_primitive(lambda vector, step: Vector(vector.dtype, -(-vector.lanes // _count(step))))
def every(context: Any, builder: Any, signature: Any, vector: Any, step: Any) -> Any:
    """`vector[::step]`."""
    return _pick(builder, vector, vector, range(0, vector.type.count, _count(signature.args[1])))


@_primitive(lambda vector, number, lanes: Vector(vector.dtype, _count(lanes)))
def part(context: Any, builder: Any, signature: Any, vector: Any, number: Any, lanes: Any) -> Any:
    """`vector.reshape(-1, lanes)[number]`. The number is a constant, and wraps round."""
    number, lanes = map(_count, signature.args[1:])
    start = number * lanes % vector.type.count
    return _pick(builder, vector, vector, range(start, start + lanes))


def _matrices(signature: Any) -> np.ndarray:
    vector, rows, columns = signature.args
    return np.arange(vector.lanes).reshape(-1, _count(rows), _count(columns))


@_primitive(lambda vector, rows, columns: vector)
def transposed(context: Any, builder: Any, signature: Any, vector: Any, rows: Any, columns: Any) -> Any:
    """`vector.reshape(-1, rows, columns).mT`."""
    return _pick(builder, vector, vector, _matrices(signature).swapaxes(1, 2).flat)


@_primitive(lambda vector, rows, columns: Vector(vector.dtype, vector.lanes // _count(rows)))
def folded(context: Any, builder: Any, signature: Any, vector: Any, rows: Any, columns: Any) -> Any:
    """`vector.reshape(-1, rows, columns).sum(1)`, of integers."""
    terms = (_pick(builder, vector, vector, row.flat) for row in _matrices(signature).swapaxes(0, 1))
    return reduce(builder.add, terms)


@_primitive(lambda vector, order: vector)
def permute(context: Any, builder: Any, signature: Any, vector: Any, order: Any) -> Any:
    """`vector[order]`, for a constant tuple. LLVM makes one instruction of it."""
    result = vector
    for lane, source in enumerate(cgutils.unpack_tuple(builder, order)):
        result = builder.insert_element(result, builder.extract_element(vector, source), _INT(lane))
    return result


@_primitive(lambda mask: types.Integer.from_bitwidth(mask.lanes, signed=False))
def mask_bits(context: Any, builder: Any, signature: Any, mask: Any) -> Any:
    """A comparison's lanes as a number, with lane 0 lowest."""
    return builder.bitcast(mask, ir.IntType(mask.type.count))


@_primitive(lambda vector: vector.dtype)
def total(context: Any, builder: Any, signature: Any, vector: Any) -> Any:
    """The sum of float lanes, by halves."""
    if (lanes := vector.type.count) & lanes - 1:
        padded = np.arange(2 ** lanes.bit_length()).clip(max=lanes)
        vector = _pick(builder, vector, ir.Constant(vector.type, None), padded)
    while (half := vector.type.count // 2) > 0:
        low, high = (_pick(builder, vector, vector, range(start, start + half)) for start in (0, half))
        vector = builder.fadd(low, high)
    return builder.extract_element(vector, _INT(0))


def _registers(builder: Any, vector: Any, lanes: int) -> list[Any]:
    starts = range(0, vector.type.count, lanes)
    return [_pick(builder, vector, vector, range(start, start + lanes)) for start in starts]


def _joined(builder: Any, parts: list[Any]) -> Any:
    if half := len(parts) // 2:
        low, high = _joined(builder, parts[:half]), _joined(builder, parts[half:])
        return _pick(builder, low, high, range(2 * low.type.count))
    return parts[0]


@_primitive(lambda table, indices: indices)
def shuffle(context: Any, builder: Any, signature: Any, table: Any, indices: Any) -> Any:
    """`table[indices]`, for whole registers of indices below 16.

    The table has 16 bytes, or it fills a register, and then each 16 indices read the 16 bytes in their place.
    """
    copies = _pick(builder, table, table, (lane % table.type.count for lane in range(REGISTER_BYTES)))

    def looked_up(register: Any) -> Any:
        if SHUFFLE:
            return _call(builder, SHUFFLE, copies.type, copies, register)
        entries = register
        for lane in range(REGISTER_BYTES):
            place = builder.add(builder.extract_element(register, _INT(lane)), ir.IntType(8)(lane & -16))
            entries = builder.insert_element(entries, builder.extract_element(copies, place), _INT(lane))
        return entries

    return _joined(builder, [looked_up(each) for each in _registers(builder, indices, REGISTER_BYTES)])


@_primitive(lambda values, signs: values)
def signed(context: Any, builder: Any, signature: Any, values: Any, signs: Any) -> Any:
    """Bytes, negated where `signs` have their highest bit set. No sign may be zero."""
    if REGISTER_BYTES == 32:  # one instruction, for three
        pairs = zip(_registers(builder, values, 32), _registers(builder, signs, 32), strict=True)
        return _joined(
            builder, [_call(builder, "llvm.x86.avx2.psign.b", pair[0].type, *pair) for pair in pairs]
        )
    negative = builder.icmp_signed("<", signs, ir.Constant(signs.type, None))
    return builder.select(negative, builder.neg(values), values)


@_primitive(lambda table, indices: indices)
def wide_shuffle(context: Any, builder: Any, signature: Any, table: Any, indices: Any) -> Any:
    """`table[indices % len(table)]`, for 64 or 128 bytes. Needs `HAS_VBMI`."""
    first, *second = _registers(builder, table, 64)
    name = f"llvm.x86.avx512.{'vpermi2var' if second else 'permvar'}.qi.512"
    parts = _registers(builder, indices, 64)
    return _joined(builder, [_call(builder, name, first.type, first, each, *second) for each in parts])


@_primitive(lambda vector: vector)
def transposed_bits(context: Any, builder: Any, signature: Any, vector: Any) -> Any:
    """In each 8 of 64 bytes, bit `j` of byte `7 - i` becomes bit `i` of byte `j`. Needs `HAS_VBMI`."""
    bits = ir.Constant(vector.type, [1 << lane % 8 for lane in range(64)])
    return _call(builder, "llvm.x86.vgf2p8affineqb.512", vector.type, bits, vector, ir.IntType(8)(0))


@_primitive(lambda sums, unsigned, signed: sums)
def add_quads(context: Any, builder: Any, signature: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """To each int32 sum, add the products of four pairs of bytes. Needs `HAS_VBMI`."""
    words = (_registers(builder, builder.bitcast(each, sums.type), 16) for each in (sums, unsigned, signed))
    name, parts = "llvm.x86.avx512.vpdpbusd.512", zip(*words, strict=True)
    return _joined(builder, [_call(builder, name, each[0].type, *each) for each in parts])


def _define(function: Any, for_floats: str | None, for_integers: str | None) -> None:
    """Give vectors an operator, whose right side is a vector of the same type or a scalar."""
    compares = function in (operator.lt, operator.gt, operator.eq)

    @type_callable(function)
    def _type(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            if isinstance(left, Vector) and (right == left or isinstance(right, types.Number)):
                return Vector(types.boolean, left.lanes) if compares else left
            return None

        return result

    @lower_builtin(function, Vector, Vector)
    @lower_builtin(function, Vector, types.Number)
    def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, other = signature.args
        left, right = values[0], _spread(context, builder, values[1], other, vector)
        floats = isinstance(vector.dtype, types.Float)
        name = for_floats if floats else for_integers
        if compares:
            return (builder.fcmp_ordered if floats else builder.icmp_signed)(name, left, right)
        return getattr(builder, str(name))(left, right)


_define(operator.add, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", "mul")
_define(operator.truediv, "fdiv", None)
_define(operator.and_, None, "and_")
_define(operator.or_, None, "or_")
_define(operator.xor, None, "xor")
_define(operator.lshift, None, "shl")
_define(operator.rshift, None, "lshr")
_define(operator.lt, "<", "<")
_define(operator.gt, ">", ">")
_define(operator.eq, "==", "==")
