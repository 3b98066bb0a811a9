"""Compiled alias draws, from the very bits that NumPy's SFC64 would give."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from faithful_sa.solvers.fused.compiling import Array, U, compiled, inlined

NEAR = 2**19  # cells of alias tables that the nearer caches can be expected to hold
_CHUNK = 256  # draws that are begun before the first of them is finished


def _emit_prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        number = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, number(0), number(3), number(1)])  # data, to read, to keep
        return context.get_dummy_value()

    return types.void(array, index), generate


_prefetch: Any = extending.intrinsic(_emit_prefetch)


@inlined
def _sfc64(a: Any, b: Any, c: Any, counter: Any) -> Any:
    """The next word, and the next state."""
    word, turned = a + b + counter, (c << U(24)) | (c >> U(40))
    return word, b ^ (b >> U(11)), c + (c << U(3)), turned + word, counter + U(1)


@inlined
def _place(bits: Any, cell: Any, low: Any) -> Any:
    stays = np.uint32((bits & np.uint32(0x7FFFFFFF)) | low) < cell
    return np.uint32((bits if stays else np.uint32(bits ^ cell)) & low)


@compiled
def draw_places(
    sfc64: Array, cells: Array, width: int, first: Array, count: int, places: Array
) -> None:
    """Two draws from each word. `first` has each row's first cell, and an even length."""
    a, b, c, counter = sfc64[0], sfc64[1], sfc64[2], sfc64[3]
    low, words, fetched = np.uint32(width - 1), places.view(U), np.empty(len(first), np.uint32)
    for begin in range(0, count, len(first)):
        size, at = min(len(first), count - begin), U(begin)
        # The generator is serial. Fetching the cells hides behind it, and the rest vectorises.
        for pair in range(U((size + 1) // 2)):
            word, a, b, c, counter = _sfc64(a, b, c, counter)
            words[at // U(2) + pair], even, odd = word, U(2) * pair, U(2) * pair + U(1)
            fetched[even] = cells[U(first[even]) + (word & U(low))]
            fetched[odd] = cells[U(first[odd]) + ((word >> U(32)) & U(low))]
        for e in range(U(size)):
            places[at + e] = _place(places[at + e], fetched[e], low)
    sfc64[0], sfc64[1], sfc64[2], sfc64[3] = a, b, c, counter


@compiled
def draw_distant_places(
    sfc64: Array, cells: Array, width: int, first: Array, count: int, places: Array
) -> None:
    """The same, for tables beyond the nearer caches: cells are asked for well before their use."""
    a, b, c, counter = sfc64[0], sfc64[1], sfc64[2], sfc64[3]
    low, words, fetched = np.uint32(width - 1), places.view(U), np.empty(_CHUNK, np.uint32)
    for begin in range(0, count, len(first)):
        size, at = min(len(first), count - begin), U(begin)
        for chunk in range(0, size, _CHUNK):
            end = min(chunk + _CHUNK, size)
            for pair in range(U(chunk // 2), U((end + 1) // 2)):
                word, a, b, c, counter = _sfc64(a, b, c, counter)
                words[at // U(2) + pair] = word
                _prefetch(cells, U(first[U(2) * pair]) + (word & U(low)))
                _prefetch(cells, U(first[U(2) * pair + U(1)]) + ((word >> U(32)) & U(low)))
            for e in range(U(chunk), U(end)):
                fetched[e - U(chunk)] = cells[np.uint32(first[e] + (places[at + e] & low))]
            for e in range(U(chunk), U(end)):
                places[at + e] = _place(places[at + e], fetched[e - U(chunk)], low)
    sfc64[0], sfc64[1], sfc64[2], sfc64[3] = a, b, c, counter


@compiled
def to_columns(places: Array, first: Array, columns: Array) -> None:
    for k in range(len(places)):
        for e in range(U(len(first))):
            places[k, e] = columns[U(first[e]) + U(places[k, e])]


@compiled
def to_rewards(places: Array, first: Array, rewards: Array) -> Array:
    paid = np.empty(places.shape)
    for k in range(len(places)):
        for e in range(U(len(first))):
            paid[k, e] = rewards[U(first[e]) + U(places[k, e])]
    return paid


@compiled
def count_places(places: Array, first: Array, counts: Array) -> None:
    for k in range(len(places)):
        for e in range(U(len(first))):
            counts[U(first[e]) + U(places[k, e])] += 1
