"""Choose a linear solver for a traced function, by estimated cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from scipy import sparse

from mrijax._ir.cost import operation_cost
from mrijax._ir.primitives import Kind
from mrijax._ir.program import Operation, Program, Variable, flatten
from mrijax._jax.hoisting import Hoisted
from mrijax._jax.limits import check_size
from mrijax._jax.shortcuts import shortcut
from mrijax._jax.types import Time, Vector
from mrijax._linear.blocks import Blocks
from mrijax._linear.contract import LinearSolver
from mrijax._linear.dense import DenseSolver
from mrijax._linear.elimination import eliminate
from mrijax._linear.jacobian import PATH_PRODUCT_COST, FunctionTraits, JacobianEntries
from mrijax._linear.krylov import KrylovSolver
from mrijax._linear.paths import sum_over_paths
from mrijax._linear.sparse import SparseSolver
from mrijax._structure.analysis import Structure
from mrijax._structure.pattern import jacobian_pattern

# A member's factors may hold this many numbers, which is 128 MB.
_MOST_ENTRIES = 2**24
# The tables of a sparse factorisation are made in Python, and become constants of the program.
# These bounds keep that to a second or two.
_MOST_PRODUCTS = 2**21
_MOST_SPARSE_UNKNOWNS = 2**17
_MOST_PATH_PRODUCTS = 2**17
# The elementwise primitives whose derivative can be infinite or NaN where their value is finite.
# A quotient is among them because its divisor may have overflowed, as in 1 / (1 + exp(x)).
_SINGULAR = frozenset(
    (
        "acos",
        "acosh",
        "asin",
        "atan2",
        "atanh",
        "cbrt",
        "div",
        "log",
        "log1p",
        "pow",
        "rsqrt",
        "sqrt",
    )
)


def function_traits(function: Hoisted, differentiable: bool) -> FunctionTraits:
    """Read what forming a Jacobian must know, from a function of t, x and perhaps more."""
    program = flatten(function.jaxpr)
    arguments = program.inputs[len(function.constants) :]
    costs = np.array([operation_cost(operation) for operation in program.operations])
    is_scalar = [all(one.size == 1 for one in op.outputs) for op in program.operations]
    cost = float(costs.sum())
    works_on_arrays = bool(2 * costs[np.array(is_scalar, bool)].sum() < cost)
    path_products = None
    if differentiable and works_on_arrays:
        with shortcut("following the paths of a Jacobian"):
            path_products = _path_products(function, arguments, cost)
    return FunctionTraits(
        cost=cost,
        differentiable=differentiable,
        may_be_singular=_may_be_singular(program, arguments),
        works_on_arrays=works_on_arrays,
        path_products=path_products,
    )


def _path_products(function: Hoisted, arguments: Sequence[Variable], cost: float) -> int | None:
    """Count them by tracing alone. No colouring takes more derivatives than there are unknowns."""
    most = min(arguments[1].size * cost / PATH_PRODUCT_COST, _MOST_PATH_PRODUCTS)
    found = []

    def trace(t: Time, x: Vector, *others: Vector) -> None:
        paths = sum_over_paths(lambda x: function(t, x, *others), x, most)
        found.append(None if paths is None else paths.products)

    jax.make_jaxpr(trace)(*(argument.type for argument in arguments))
    return found[0]


def _may_be_singular(program: Program, arguments: Sequence[Variable]) -> bool:
    varies = set(arguments)
    for operation in program.operations:
        operands = operation.inputs[1:] if operation.name == "div" else operation.inputs
        if not varies.isdisjoint(operands) and _has_singular_derivative(operation):
            return True
        if not varies.isdisjoint(operation.inputs):
            varies.update(operation.outputs)
    return False


def _has_singular_derivative(operation: Operation) -> bool:
    if operation.kind in (Kind.ROUTINE, Kind.UNKNOWN):
        return not operation.traits.linear
    if operation.name == "integer_pow":
        return bool(operation.params["y"] < 0)
    if operation.name == "abs":
        return operation.inputs[0].kind == "c"
    inside = (_may_be_singular(body, body.inputs) for body in operation.bodies)
    return operation.name in _SINGULAR or any(inside)


@dataclass(frozen=True, eq=False)
class LinearSolvers:
    """Those that can solve with the Jacobian of one function. Each is built when it is asked for.

    Attributes:
        structure: Of the function, as one of the whole state.
        among: The mask of the entries of the state that are the unknowns.
        shape: Of the unknowns.
        traits: Of the function.
    """

    structure: Structure
    among: np.ndarray
    shape: tuple[int, ...]
    traits: FunctionTraits

    @cached_property
    def blocks(self) -> Blocks:
        """The independent blocks of the Jacobian."""
        return Blocks.of(self.structure.blocks(self.among), self.shape)

    @cached_property
    def dense(self) -> DenseSolver:
        """It may be too large to store."""
        return DenseSolver(JacobianEntries(self.blocks, self.traits))

    @property
    def dense_entries(self) -> int:
        """The numbers in the dense blocks."""
        return self.blocks.size**2 * self.blocks.count

    def check_dense_size(self, remedy: str) -> None:
        """Raise if no device could hold the dense blocks and their factors, at 8 bytes a number."""
        what = f"A dense Jacobian of {self.among.sum():,} unknowns and its factors"
        check_size(2 * 8 * self.dense_entries, what, remedy)

    @cached_property
    def krylov(self) -> KrylovSolver:
        """It serves for any function."""
        return KrylovSolver(int(self.among.sum()), self.traits)

    def cheapest(self, solves: float, must_pivot: bool = False) -> LinearSolver:
        """The solver that costs least, if each Jacobian serves for so many solves.

        A sparse factorisation answers a bad pivot by asking for a shorter step. Where steps
        cannot be shortened, `must_pivot` passes it over unless dense blocks are out of reach.
        """
        candidates: list[LinearSolver] = [self.krylov]
        if self.dense_entries <= _MOST_ENTRIES:
            candidates.insert(0, self.dense)
        best = min(candidates, key=lambda solver: solver.cost.of_step(solves))
        if self.blocks.size == 1 or (must_pivot and best.is_direct):
            return self.dense
        found = self._sparse(best.cost.of_step(solves))
        return min([best, *found], key=lambda solver: solver.cost.of_step(solves))

    def _sparse(self, cost_to_beat: float) -> list[SparseSolver]:
        """One for the blocks side by side. If they are unlike, also one for the whole matrix."""
        if self.blocks.size > _MOST_SPARSE_UNKNOWNS:
            return []
        pattern = jacobian_pattern(self.structure, self.among)
        if pattern is None:
            return []
        layouts = [(self.blocks, _shared_pattern(pattern, self.blocks))]
        unknowns = pattern.shape[0]
        stored = (layouts[0][1].nnz + self.blocks.size) * self.blocks.count
        is_mostly_padding = stored > 2 * (pattern.nnz + unknowns)
        if is_mostly_padding and unknowns <= _MOST_SPARSE_UNKNOWNS:
            layouts.append((Blocks.whole(self.shape), pattern))
        found = []
        for blocks, shared in layouts:
            # A product takes two operations at the least.
            most = min(_MOST_PRODUCTS, cost_to_beat / (2 * blocks.count))
            # Rows of m entries take m^2 / 4 products each even in a band.
            least = (shared.nnz / blocks.size - 1) ** 2 * blocks.size / 4
            fits = 0 < shared.nnz * blocks.count <= _MOST_ENTRIES and least <= most
            if fits and (elimination := eliminate(shared, most)) is not None:
                entries = JacobianEntries(blocks, self.traits, shared)
                found.append(SparseSolver(entries, elimination))
        return found


def _shared_pattern(pattern: sparse.csr_array, blocks: Blocks) -> sparse.csr_array:
    """The places that are nonzero in any of the blocks."""
    place_in_block = blocks.places // blocks.count
    rows, columns = pattern.nonzero()
    marks = np.ones(len(rows), bool), (place_in_block[rows], place_in_block[columns])
    shared = sparse.csr_array(marks, shape=(blocks.size, blocks.size))
    shared.sort_indices()
    return shared
