"""Products of matrices, and convolutions."""

from collections.abc import Sequence
from math import prod

from jax.lax import ConvDimensionNumbers, DotDimensionNumbers

from mrijax._kernel.graph.instructions import BOOL
from mrijax._kernel.graph.nodes import Index
from mrijax._kernel.rules import folds, moves
from mrijax._kernel.rules.numbers import Value, add, as_real, convert, multiply, where
from mrijax._kernel.rules.positions import Position, merged, unravel
from mrijax._kernel.rules.tensors import InMemory, Tensor, settled
from mrijax._kernel.unsupported import Unsupported

# A first cache has this many places, or a few more, for the lines that lie so many bytes apart.
_CACHE_WAYS = 8
_PAGE = 4096


class _Factor:
    """An operand of a product, each of whose axes is in the batch, summed over, or free."""

    def __init__(self, x: Tensor, summed: Sequence[int], batch: Sequence[int], out: Tensor) -> None:
        self.x = settled(x)
        self.summed = summed
        self.batch = batch
        self.dtype = out.dtype
        self.lengths = tuple(x.shape[axis] for axis in summed)
        self.free = tuple(n for axis, n in enumerate(x.shape) if axis not in (*batch, *summed))

    def at(self, batch: Position, free: Position, i: Index) -> Value:
        """Its part in the i-th term of an entry."""
        position = merged((*self.batch, *self.summed), batch + unravel(i, self.lengths), free)
        return convert(self.x.at(position), self.dtype)


def _term(first: _Factor, second: _Factor) -> folds.Term:
    """For a result whose axes are the batch, then the first's free ones, then the second's."""
    start = len(first.batch)
    middle = start + len(first.free)

    def term(at: Position, i: Index) -> Value:
        batch = at[:start]
        return multiply(first.at(batch, at[start:middle], i), second.at(batch, at[middle:], i))

    return term


def dot(
    out: Tensor, a: Tensor, b: Tensor, *, dimension_numbers: DotDimensionNumbers, **_: object
) -> Tensor:
    """The rule of `dot_general`."""
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    left = _Factor(a, summed_a, batch_a, out)
    right = _Factor(b, summed_b, batch_b, out)
    terms = prod(left.lengths)
    if not terms:
        return moves.zeros(out)
    other, matrix = (right, left) if a.size > b.size else (left, right)

    # A layer of a network is followed by a function of each entry, which is long if spelled out.
    is_given = isinstance(matrix.x, InMemory) and matrix.x.buffer.op == "operand"
    is_layer = is_given and terms > 1 and prod(matrix.free) > folds.SHORTEST_LOOP
    if folds.is_short(out, terms) and not is_layer:
        return folds.spelled_out(add, out, terms, _term(left, right), [left.x, right.x])

    # The matrix's free axes go last, so that a block of the result reads neighbouring entries.
    batch = out.shape[: len(batch_a)]
    like = out.shaped(batch + other.free + matrix.free)
    along_terms = folds.lie_along_vectors(matrix.x, matrix.summed)
    widest = _widest_block(matrix, rows=prod(other.free), along_terms=along_terms)
    result = folds.in_blocks(add, like, terms, _term(other, matrix), along_terms, widest)
    if matrix is right:
        return result
    axes = list(range(len(out.shape)))
    split = len(batch) + len(other.free)
    permutation = axes[: len(batch)] + axes[split:] + axes[len(batch) : split]
    return moves.transpose(out, result, permutation=permutation)


def _widest_block(matrix: _Factor, rows: int, along_terms: bool) -> int:
    """How many sums a block of the result may have along the matrix's last free axis."""
    graph = matrix.x.graph
    # A block that spans several rows of the result reads each entry of the matrix once for them
    # all. It is kept wide enough to use whole cache lines.
    most_rows = 4 if graph.width > 1 else 2
    widest = max(graph.accumulators // min(rows, most_rows), 1)
    # Where each sum works through a row of the matrix an entry at a time, it keeps a line of that
    # row in the cache. Rows that lie whole pages apart all compete for the same few places.
    shape = matrix.x.shape
    walks_rows = len(shape) - 1 in matrix.summed and not along_terms
    if walks_rows and shape[-1] * matrix.dtype.itemsize % _PAGE == 0:
        return min(widest, _CACHE_WAYS)
    return widest


def convolution(
    out: Tensor,
    signal: Tensor,
    weights: Tensor,
    *,
    window_strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    lhs_dilation: Sequence[int],
    rhs_dilation: Sequence[int],
    dimension_numbers: ConvDimensionNumbers,
    feature_group_count: int,
    batch_group_count: int,
    **_: object,
) -> Tensor:
    """The rule of `conv_general_dilated`, as a plain sum over each window."""
    if feature_group_count > 1 or batch_group_count > 1 or not weights.size:
        raise Unsupported("a convolution that is grouped or empty")
    # Each of these lists an array's axes: two for the batch or the features, and then space.
    signal_axes = dimension_numbers.lhs_spec
    weight_axes = dimension_numbers.rhs_spec
    out_axes = dimension_numbers.out_spec
    config = [(0, 0, 0)] * len(signal.shape)
    shape = list(signal.shape)
    for axis, (low, high), dilation in zip(signal_axes[2:], padding, lhs_dilation, strict=True):
        config[axis] = (low, high, dilation - 1)
        shape[axis] = low + (shape[axis] - 1) * dilation + 1 + high

    def with_padding(x: Tensor) -> Tensor:
        zero = moves.zeros(x.shaped(()))
        return settled(moves.pad(x.shaped(tuple(shape)), x, zero, padding_config=config))

    graph = out.graph
    padded = with_padding(signal)
    everywhere = moves.filled(Tensor(graph, signal.shape, BOOL), graph.constant(True, BOOL))
    is_signal = with_padding(everywhere)
    kernel = settled(weights)
    lengths = tuple(weights.shape[axis] for axis in weight_axes[1:])

    def term(at: Position, i: Index) -> Value:
        example, out_feature, *place = (at[axis] for axis in out_axes)
        feature, *taps = unravel(i, lengths)
        steps = zip(place, window_strides, taps, rhs_dilation, strict=True)
        read = [k * stride + tap * dilation for k, stride, tap, dilation in steps]
        position = merged(signal_axes, (example, feature, *read), ())
        weight = kernel.at(merged(weight_axes, (out_feature, feature, *taps), ()))
        product = multiply(convert(padded.at(position), out.dtype), convert(weight, out.dtype))
        # The padding adds nothing, even under a weight that is not finite.
        return where(as_real(is_signal.at(position)), product, product.like(0))

    terms = prod(lengths)
    if folds.is_short(out, terms):
        return folds.spelled_out(add, out, terms, term, [padded, kernel])
    return folds.in_blocks(add, out, terms, term)
