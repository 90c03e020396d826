"""What numba has no words for: raw addresses, calls through them, and ordered access to shared flags.

A function reached by its address is data, so its caller stays in numba's cache whatever it calls.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def view(_: Any, address: Any, count: Any, dtype: Any) -> Any:
    """`count` elements at an integer address. Unlike `numba.carray`, it works where allocation is off."""
    array_type = types.Array(dtype.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(array_type)(context, builder)
        item_bytes = context.get_constant(
            types.intp, context.get_abi_sizeof(context.get_data_type(dtype.dtype))
        )
        data = builder.inttoptr(arguments[0], array.data.type)
        context.populate_array(
            array, data=data, shape=[arguments[1]], strides=[item_bytes], itemsize=item_bytes, meminfo=None
        )
        return array._getvalue()

    return array_type(types.intp, types.intp, dtype), generate


def _caller(result: Any) -> Any:
    def typed(_: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            passed = [
                builder.inttoptr(value, cgutils.voidptr_t) if isinstance(kind, types.Integer) else value
                for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True)
            ]
            function = ir.FunctionType(context.get_value_type(result), [value.type for value in passed])
            return builder.call(builder.inttoptr(values[0], function.as_pointer()), passed)

        return result(types.intp, arguments), generate

    return intrinsic(typed)


# call(address, (a, b, ...)) calls a C function. Integers are passed as pointers and floats as doubles.
call = _caller(types.int32)
call_for_double = _caller(types.float64)


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@intrinsic
def load_acquire(_: Any, array: Any, index: Any) -> Any:
    """array[index] of an int64 array; what another thread wrote before it is visible after it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_element(context, builder, signature, arguments), "acquire", 8)

    return types.int64(array, types.intp), generate


@intrinsic
def store_release(_: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index] = value, seen by another thread only after all that this one wrote before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store_atomic(arguments[2], _element(context, builder, signature, arguments), "release", 8)
        return context.get_dummy_value()

    return types.void(array, types.intp, types.int64), generate
