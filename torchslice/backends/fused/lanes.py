"""A vector of `LANES` floats as a Numba type, so that the kernels can say exactly what is vectorised.

Vectors take + - * / with each other and with scalars. LLVM turns them into the registers that the
machine has. Memory is addressed as `(array, index)`, where the index is a tuple with an entry for
each axis, and the lanes run along the last axis. Nothing checks the bounds.
"""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic
"""Its type hints would have callers pass the typing context, which Numba supplies."""

_FEATURES = getattr(config, "CPU_FEATURES", None)
LANES = 16 if "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES) else 8
"""The float32 numbers in one register."""
SPAN = 8
"""The float64 numbers in a cache line."""

_FLOOR = -90.0
"""`exp` never goes below 2 to this power, as arithmetic on denormal numbers is slow."""
_INT = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _indices(values: Sequence[int]) -> ir.Constant:
    return ir.Constant(ir.VectorType(_INT, LANES), list(values))


def _repeat(builder: Any, scalar: Any) -> Any:
    vector = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined), scalar, _INT(0))
    return builder.shuffle_vector(vector, vector, _indices([0] * LANES))


def _operands(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> list[Any]:
    """The arguments as vectors. A scalar takes the vectors' dtype."""
    dtype = signature.return_type.dtype
    return [
        value if isinstance(kind, Lanes) else _repeat(builder, context.cast(builder, value, kind, dtype))
        for value, kind in zip(values, signature.args, strict=True)
    ]


def _define(operation: Any, instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_operands(context, builder, signature, values), flags=["contract"])

    type_callable(operation)(lambda context: typer)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *kinds)(lower)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _address(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
    kind, index = signature.args[:2]
    entries = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True)
    places = [context.cast(builder, value, own, types.intp) for value, own in entries]
    array = context.make_array(kind)(context, builder, values[0])
    return cgutils.get_item_pointer(context, builder, kind, array, places, wraparound=False)


def _as_vector(context: Any, builder: Any, dtype: Any, address: Any) -> tuple[Any, Any]:
    vector = context.get_value_type(Lanes(dtype))
    return vector, builder.bitcast(address, vector.as_pointer())


def _masked(builder: Any, action: str, vector: Any, address: Any, count: Any, value: Any = None) -> Any:
    """Load or store only the first `count` lanes."""
    mask = builder.icmp_signed("<", _indices(range(LANES)), _repeat(builder, builder.trunc(count, _INT)))
    arguments = [address, _INT(1), mask, vector(None)] if value is None else [value, address, _INT(1), mask]
    kind = ir.FunctionType(vector if value is None else ir.VoidType(), [entry.type for entry in arguments])
    name = f"llvm.masked.{action}.v{LANES}{vector.element.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`LANES` entries from `index` on."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, address = _as_vector(context, builder, array.dtype, _address(context, builder, signature, values))
        return builder.load(address, align=1, typ=vector)

    return Lanes(array.dtype)(array, index), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _, address = _as_vector(context, builder, array.dtype, _address(context, builder, signature, values))
        builder.store(values[2], address, align=1)

    return types.none(array, index, Lanes(array.dtype)), build


@intrinsic
def load_some(_: Any, array: Any, index: Any, count: Any) -> Any:
    """At most `count` entries from `index` on, and zeros in the other lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, address = _as_vector(context, builder, array.dtype, _address(context, builder, signature, values))
        return _masked(builder, "load", vector, address, values[2])

    return Lanes(array.dtype)(array, index, types.intp), build


@intrinsic
def store_some(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Store at most `count` lanes. A masked store is many times slower on some processors, so it is the exception."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector, address = _as_vector(context, builder, array.dtype, _address(context, builder, signature, values))
        with builder.if_else(builder.icmp_signed(">=", values[2], values[2].type(LANES)), likely=True) as (whole, part):
            with whole:
                builder.store(values[3], address, align=1)
            with part:
                _masked(builder, "store", vector, address, values[2], values[3])

    return types.none(array, index, types.intp, Lanes(array.dtype)), build


@intrinsic
def repeat(_: Any, array: Any, index: Any) -> Any:
    """One entry in every lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeat(builder, builder.load(_address(context, builder, signature, values)))

    return Lanes(array.dtype)(array, index), build


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Zeros in the dtype of `array`."""
    return Lanes(array.dtype)(array), lambda context, builder, signature, values: context.get_value_type(
        signature.return_type
    )(None)


@intrinsic
def if_less(_: Any, left: Any, right: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `left` < `right`, and `other` in the rest, those with a NaN included."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, chosen, other = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", left, right), chosen, other)

    return left(left, right, chosen, other), build


@intrinsic
def all_less(_: Any, left: Any, right: Any) -> Any:
    """Whether `left` < `right` in every lane. With a NaN it is not."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(LANES)
        return builder.icmp_unsigned("==", builder.bitcast(builder.fcmp_ordered("<", *values), bits), bits(-1))

    return types.boolean(left, left), build


@intrinsic
def convert(_: Any, array: Any, value: Any) -> Any:
    """`value` in the dtype of `array`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if array.dtype == value.dtype:
            return values[1]
        change = builder.fpext if array.dtype.bitwidth > value.dtype.bitwidth else builder.fptrunc
        return change(values[1], context.get_value_type(signature.return_type))

    return Lanes(array.dtype)(array, value), build


@intrinsic
def transpose(_: Any, square: Any, out: Any) -> Any:
    """Transpose `[LANES, LANES]` into `out`, which may be the same, by interleaving its halves log₂ `LANES` times."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def addresses(at: int) -> list[Any]:
            data = context.make_array(signature.args[at])(context, builder, values[at]).data
            first = _as_vector(context, builder, square.dtype, data)[1]
            return [builder.gep(first, [_INT(line)], source_etype=vector) for line in range(LANES)]

        vector, half = context.get_value_type(Lanes(square.dtype)), LANES // 2
        lines = [builder.load(address, align=1, typ=vector) for address in addresses(0)]
        orders = [_indices([start + lane // 2 + lane % 2 * LANES for lane in range(LANES)]) for start in (0, half)]
        for _ in range(LANES.bit_length() - 1):
            lines = [builder.shuffle_vector(lines[i], lines[i + half], order) for i in range(half) for order in orders]
        for line, address in zip(lines, addresses(1), strict=True):
            builder.store(line, address, align=1)

    return types.none(square, out), build


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0].type
        name = f"llvm.sqrt.v{LANES}{vector.element.intrinsic_name}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name), values
        )

    return x(x), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Begin to bring an entry's cache line in, and go on at once."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        call = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(call, [address, _INT(0), _INT(3), _INT(1)])  # to be read, into every cache, as data

    return types.none(array, index), build


@intrinsic
def add_scaled(_: Any, sums: Any, index: Any, array: Any, source: Any, factor: Any) -> Any:
    """Add `factor` times `SPAN` entries of `array`, from `source` on, to the float64 `sums` from `index` on."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def span(at: int) -> tuple[Any, Any]:
            vector = ir.VectorType(context.get_value_type(signature.args[at].dtype), SPAN)
            address = _address(context, builder, types.none(*signature.args[at:]), values[at:])
            address = builder.bitcast(address, vector.as_pointer())
            return address, builder.load(address, align=1, typ=vector)

        (target, total), (_, added) = span(0), span(2)
        added = added if added.type == total.type else builder.fpext(added, total.type)
        first = builder.insert_element(total.type(ir.Undefined), values[4], _INT(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(_INT, SPAN)(None))
        builder.store(
            builder.fadd(total, builder.fmul(added, factors, flags=["contract"]), flags=["contract"]), target, align=1
        )

    return types.none(sums, index, array, source, types.float64), build


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    total = x.type(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = builder.fadd(builder.fmul(total, x, flags=["contract"]), x.type(coefficient), flags=["contract"])
    return total


def _layout(dtype: Any) -> tuple[Any, int, int]:
    """The integers that hold a vector's bits, the bits of a mantissa, and the bias of an exponent."""
    facts = np.finfo(dtype.name)
    return ir.VectorType(ir.IntType(facts.bits), LANES), facts.nmant, facts.maxexp - 1


@intrinsic
def exp(_: Any, x: Any) -> Any:
    """eˣ for x up to 80, as 2ⁿ times a Taylor series in the remainder."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (integers, mantissa, bias), floats = _layout(x.dtype), values[0].type
        power = builder.fmul(values[0], floats(1 / math.log(2)))
        power = builder.select(builder.fcmp_ordered("<", power, floats(_FLOOR)), floats(_FLOOR), power)
        # Adding this rounds to a whole number n, and leaves the exponent of 2ⁿ in the lowest bits.
        rounder = floats(1.5 * 2**mantissa + bias)
        rounded = builder.fadd(power, rounder)
        remainder = builder.fsub(power, builder.fsub(rounded, rounder))
        scale = builder.bitcast(builder.shl(builder.bitcast(rounded, integers), integers(mantissa)), floats)
        series = [math.log(2) ** n / math.factorial(n) for n in range(7 if x.dtype == types.float32 else 13)]
        return builder.fmul(_polynomial(builder, remainder, series), scale)

    return x(x), build


@intrinsic
def log(_: Any, x: Any) -> Any:
    """log x, or NaN unless x > 0. With x = 2ⁿm and m near 1, it is n log 2 + 2 artanh((m - 1)/(m + 1))."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (integers, mantissa, _), floats = _layout(x.dtype), values[0].type
        bits, least = builder.bitcast(values[0], integers), builder.bitcast(floats(0.5**0.5), integers)
        power = builder.ashr(builder.sub(bits, least), integers(mantissa))
        m = builder.bitcast(builder.sub(bits, builder.shl(power, integers(mantissa))), floats)
        ratio = builder.fdiv(builder.fsub(m, floats(1.0)), builder.fadd(m, floats(1.0)))
        series = [2 / (2 * n + 1) for n in range(4 if x.dtype == types.float32 else 10)]
        artanh = builder.fmul(ratio, _polynomial(builder, builder.fmul(ratio, ratio), series))
        total = builder.fadd(builder.fmul(builder.sitofp(power, floats), floats(math.log(2))), artanh)
        return builder.select(builder.fcmp_ordered(">", values[0], floats(0.0)), total, floats(math.nan))

    return x(x), build
