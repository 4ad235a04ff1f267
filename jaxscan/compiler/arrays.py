"""JAX's array primitives, on NumPy arrays of scalar nodes."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxscan.compiler.complexes import Complex, Scalar, components, constant, convert, select
from jaxscan.compiler.elementwise import maximum, minimum
from jaxscan.compiler.graph import INT64, MAX_NODES, Graph, Node, Op, UnsupportedError
from jaxscan.compiler.sums import total

Nodes = np.ndarray  # Its dtype is object, and each entry is a Node or a Complex.


def nodes(value: object) -> Nodes:
    return np.asarray(value, object)


def each(function: Callable[..., Scalar], *arrays: Nodes) -> Nodes:
    """Apply a function of scalar nodes to each entry, with NumPy's broadcasting."""
    return nodes(np.frompyfunc(function, len(arrays), 1)(*arrays))


def constants(graph: Graph, value: ArrayLike, dtype: object) -> Nodes:
    if not isinstance(dtype, np.dtype):
        raise UnsupportedError(f"it computes in {dtype}")
    array = np.asarray(value).astype(dtype)
    if array.size > MAX_NODES:
        raise UnsupportedError(f"it holds an array of {array.size:,} numbers")
    return nodes([constant(graph, x, dtype) for x in array.flat]).reshape(array.shape)


def known(*arrays: Nodes) -> bool:
    return all(node.known for array in arrays for node in array.flat)


def is_complex(array: Any) -> bool:
    return isinstance(array, np.ndarray) and isinstance(next(array.flat, None), Complex)


def scalars(array: Nodes) -> list[Node]:
    """The real nodes in an array, as a flat list."""
    return [node for entry in array.flat for node in components(entry)]


def filled(source: Iterator[Node], like: Nodes) -> Nodes:
    """Undo `scalars`, with as many nodes from the source as an array like this one takes."""
    entries = map(Complex, source, source) if is_complex(like) else source
    return nodes([*itertools.islice(entries, like.size)]).reshape(like.shape)


def reduce(fold: Callable[[list[Node]], Node], array: Nodes, axes: Sequence[int], empty: Scalar) -> Nodes:
    """Combine the entries along these axes. `empty` is the result where there are none."""
    kept = [axis for axis in range(array.ndim) if axis not in axes]
    shape = [array.shape[axis] for axis in kept]
    if array.size == 0:
        return np.full(shape, empty, object)
    rows = array.transpose([*kept, *axes]).reshape(int(np.prod(shape)), -1)
    return nodes([fold([*row]) for row in rows]).reshape(shape)


def dot(left: Nodes, right: Nodes, dimension_numbers: jax.lax.DotDimensionNumbers, zero: Scalar) -> Nodes:
    """JAX's `dot_general`. Each operand is first rearranged to three axes: batch, free and summed."""

    def grouped(array: Nodes, summed: Sequence[int], batch: Sequence[int]) -> tuple[Nodes, list[int]]:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [int(np.prod([array.shape[axis] for axis in group])) for group in (batch, free, summed)]
        array = each(lambda node: convert(node, zero.dtype), array)
        return array.transpose([*batch, *free, *summed]).reshape(sizes), free

    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    (a, left_free), (b, right_free) = grouped(left, left_summed, left_batch), grouped(right, right_summed, right_batch)
    shape = [left.shape[axis] for axis in (*left_batch, *left_free)] + [right.shape[axis] for axis in right_free]
    if a.size * b.shape[1] > 4 * MAX_NODES:
        raise UnsupportedError("its matrix products are too large")
    return reduce(total, each(operator.mul, a[:, :, None], b[:, None]), [3], zero).reshape(shape)


def arg_extreme(comparison: Op, array: Nodes, axis: int, dtype: np.dtype) -> Nodes:
    """`argmax` or `argmin`. As in JAX, the first of equal entries wins, and NaN beats any number."""

    def position(row: Nodes) -> Nodes:
        best, index = row[0], row[0].graph.constant(0, dtype)
        for i, node in enumerate(row[1:], 1):
            better = node.apply(comparison, best) | (node.ne(node) & best.eq(best))
            best, index = better.where(node, best), better.where(i, index)
        return nodes(index)

    return np.apply_along_axis(position, axis, array)


def sort(arrays: Sequence[Nodes], dimension: int, before: Callable[[Node, Node], Node]) -> list[Nodes]:
    """A stable sort of all the arrays by the first, as a network of exchanges between neighbours."""
    rows = [np.moveaxis(array, dimension, 0).copy() for array in arrays]
    for end in range(1, len(rows[0])):
        for i in range(end, 0, -1):
            swap = each(before, rows[0][i], rows[0][i - 1])
            for row in rows:
                low, high = each(Node.where, swap, row[i], row[i - 1]), each(Node.where, swap, row[i - 1], row[i])
                row[i - 1], row[i] = low[()], high[()]
    return [np.moveaxis(row, 0, dimension) for row in rows]


def _clamped(index: Node, last: int) -> Node:
    index = index.convert(INT64)
    return minimum(maximum(index, index.alike(0)), index.alike(last))


def _take(array: Nodes, positions: Nodes) -> Nodes:
    """The entries at these flat positions.

    A position that depends on the state becomes a table lookup if the array is constant, or else a chain of selects.
    """
    pool = array.ravel()
    table = tuple(node.detail for node in pool) if known(pool) else None

    def one(position: Node) -> Node:
        if position.known:
            return pool[position.detail]
        if table is not None and pool[0].dtype.kind not in "bc":
            return position.graph.node(Op.LOOKUP, pool[0].dtype, (position,), table)
        return functools.reduce(lambda rest, i: select(position.eq(i), pool[i], rest), range(pool.size), pool[0])

    return each(one, positions)


def _put(array: Nodes, positions: Nodes, updates: Nodes, combine: Callable[..., Scalar] | None = None) -> Nodes:
    """Replace the entries at these flat positions with the updates, or combine the two. The position -1 is skipped.

    A position that depends on the state becomes a select at every entry.
    """
    result = array.flatten()
    for position, update in zip(positions.flat, updates.flat, strict=True):
        if position.equals(-1):
            continue
        for i in [position.detail] if position.known else range(result.size):
            new = combine(result[i], update) if combine else update
            result[i] = new if position.known else select(position.eq(i), new, result[i])
    return result.reshape(array.shape)


def _offset(array: Nodes, axes: Sequence[int], starts: Sequence[Node], sizes: Sequence[int]) -> Node:
    """The flat position of a window's corner. As in XLA, the window is pushed back inside the array."""
    strides = [int(np.prod(array.shape[axis + 1 :])) for axis in axes]
    terms = [_clamped(x, array.shape[i] - sizes[i]) * n for i, x, n in zip(axes, starts, strides, strict=True)]
    return functools.reduce(Node.__add__, terms)


def _window(array: Nodes, starts: Sequence[Node], sizes: Sequence[int]) -> Nodes:
    """The flat positions in a window."""
    offset = _offset(array, range(array.ndim), starts, sizes)
    return each(offset.__add__, np.arange(array.size).reshape(array.shape)[tuple(map(slice, sizes))])


def dynamic_slice(array: Nodes, starts: Sequence[Node], sizes: Sequence[int]) -> Nodes:
    return _take(array, _window(array, starts, sizes)) if starts else array


def dynamic_update_slice(array: Nodes, update: Nodes, starts: Sequence[Node]) -> Nodes:
    corner = [_clamped(s, n - size) for s, n, size in zip(starts, array.shape, update.shape, strict=True)]
    if not all(node.known for node in corner):
        return _put(array, _window(array, starts, update.shape), update)
    result = array.copy()
    result[tuple(slice(c.detail, c.detail + size) for c, size in zip(corner, update.shape, strict=True))] = update[()]
    return result


def _windows(array: Nodes, indices: Nodes, numbers: Any, sizes: Sequence[int]) -> tuple[Nodes, Nodes]:
    """The flat positions that a gather reads, and whether their window was inside the array without being pushed.

    JAX gathers from an array of positions with all indices zero, and the result is then shifted by the real indices.
    """
    numbered = np.arange(array.size).reshape(array.shape)
    at_zero = np.asarray(jax.lax.gather(numbered, np.zeros(indices.shape, np.int32), numbers, sizes, mode="clip"))
    zero = array.flat[0].graph.constant(0, INT64)

    def per_window(function: Callable[[Nodes], Node]) -> Nodes:
        rows = [function(indices[where]) for where in np.ndindex(indices.shape[:-1])]
        return np.expand_dims(nodes(rows).reshape(indices.shape[:-1]), numbers.offset_dims)

    def inside(row: Nodes) -> Node:
        pairs = zip(numbers.start_index_map, row, strict=True)
        tests = [_clamped(i, array.shape[axis] - sizes[axis]).eq(i.convert(INT64)) for axis, i in pairs]
        return functools.reduce(Node.__and__, tests, zero.eq(0))

    offsets = per_window(lambda row: _offset(array, numbers.start_index_map, list(row), sizes) if row.size else zero)
    return each(Node.__add__, offsets, at_zero), per_window(inside)


def gather(array: Nodes, indices: Nodes, params: dict[str, Any]) -> Nodes:
    positions, inside = _windows(array, indices, params["dimension_numbers"], params["slice_sizes"])
    result = _take(array, positions)
    if params["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP:
        return result
    return each(lambda ok, node: select(ok, node, params["fill_value"]), inside, result)


def scatter(array: Nodes, indices: Nodes, updates: Nodes, params: dict, combine: Callable[..., Scalar] | None) -> Nodes:
    """Each update lands where the matching gather would have read it."""
    given = params["dimension_numbers"]
    numbers = jax.lax.GatherDimensionNumbers(
        offset_dims=given.update_window_dims,
        collapsed_slice_dims=given.inserted_window_dims,
        start_index_map=given.scatter_dims_to_operand_dims,
        operand_batching_dims=given.operand_batching_dims,
        start_indices_batching_dims=given.scatter_indices_batching_dims,
    )
    single, widths = (*given.inserted_window_dims, *given.operand_batching_dims), iter(given.update_window_dims)
    sizes = [1 if axis in single else updates.shape[next(widths)] for axis in range(array.ndim)]
    positions, inside = _windows(array, indices, numbers, sizes)
    if params["mode"] != jax.lax.GatherScatterMode.CLIP:
        positions = each(lambda ok, position: ok.where(position, -1), inside, positions)
    return _put(array, positions, updates, combine)


def pad(array: Nodes, fill: Nodes, config: Sequence[tuple[int, int, int]]) -> Nodes:
    """For each axis, `config` has the entries to put before, after and between the others. A negative number crops."""
    for axis, (low, high, between) in enumerate(config):
        places = low + (between + 1) * np.arange(array.shape[axis])
        length = (places[-1] + 1 if len(places) else low) + high
        rows, kept = np.moveaxis(array, axis, 0), (places >= 0) & (places < length)
        padded = np.full((length, *rows.shape[1:]), fill[()], array.dtype)
        padded[places[kept]] = rows[kept]
        array = np.moveaxis(padded, 0, axis)
    return array


def _broadcast(array: Nodes, shape: Sequence[int], broadcast_dimensions: Sequence[int]) -> Nodes:
    sizes = dict(zip(broadcast_dimensions, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(array: Nodes, p: dict[str, Any]) -> Nodes:
    return array[tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * array.ndim))]


# The commonest rearrangements are done in NumPy, because JAX would compile each one before it ran it.
# Each takes the primitive's operands `a` and its parameters `p`.
MOVES: dict[str, Callable[[list[Nodes], dict[str, Any]], Nodes | list[Nodes]]] = {
    "broadcast_in_dim": lambda a, p: _broadcast(a[0], p["shape"], p["broadcast_dimensions"]),
    "reshape": lambda a, p: (a[0].transpose(p["dimensions"]) if p["dimensions"] else a[0]).reshape(p["new_sizes"]),
    "squeeze": lambda a, p: a[0].squeeze(tuple(p["dimensions"])),
    "transpose": lambda a, p: a[0].transpose(p["permutation"]),
    "rev": lambda a, p: np.flip(a[0], p["dimensions"]),
    "slice": lambda a, p: _slice(a[0], p),
    "split": lambda a, p: np.split(a[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "concatenate": lambda a, p: np.concatenate(a, p["dimension"]),
    "stack": lambda a, p: np.stack(a, p["axis"]),
    "unstack": lambda a, p: list(np.moveaxis(a[0], p["axis"], 0)),
    "tile": lambda a, p: np.tile(a[0], p["reps"]),
    "dynamic_slice": lambda a, p: dynamic_slice(a[0], [start.item() for start in a[1:]], p["slice_sizes"]),
    "dynamic_update_slice": lambda a, p: dynamic_update_slice(a[0], a[1], [start.item() for start in a[2:]]),
}
