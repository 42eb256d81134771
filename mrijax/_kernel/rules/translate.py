"""Walk a jaxpr, and build the graph of what it does."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from math import inf, prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from mrijax._kernel.graph.instructions import TYPES
from mrijax._kernel.graph.nodes import Graph, Index
from mrijax._kernel.rules import elementwise, flow, fourier, indexing, moves, products, reductions
from mrijax._kernel.rules.arrays import (
    Array,
    Joined,
    Registers,
    Scope,
    build,
    build_flat,
    copied,
    from_numpy,
    settled,
)
from mrijax._kernel.rules.control import Arrays
from mrijax._kernel.rules.elementwise import Value, real_type
from mrijax._kernel.rules.positions import SMALL, Position
from mrijax._kernel.rules.repeats import IDENTITIES, without_repeats
from mrijax._kernel.unsupported import Unsupported

_LARGEST_CONSTANT = 2**16  # entries, which go into the kernel's text
_RULES: dict[str, Any] = moves.RULES | indexing.READS | reductions.RULES
_RULES |= {"dot_general": products.dot, "fft": fourier.fft}
_CALLS = frozenset(
    """checkpoint closed_call custom_jvp_call custom_vjp_call eval_jaxpr jit
    remat2""".split()  # noqa: SIM905
)


class Usage(NamedTuple):
    """What a jaxpr does with its variables."""

    equations: list[JaxprEqn]  # those that a result depends on
    results: list[Any]
    reads: Counter
    updated: set[Any]  # the variables that are written into, here or in an inner program
    weight: float  # about how many scalar operations it is; infinite with a while loop or an FFT


class Translator:
    """Builds one graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.scope = graph, Scope(graph)
        self._usages: dict[Any, Usage] = {}

    def typed(self, aval: Any) -> Array:
        """An array's shape and type, if a kernel can hold it."""
        dtype = aval.dtype if type(aval) is ShapedArray else None
        if not isinstance(dtype, np.dtype) or real_type(dtype) not in TYPES:
            raise Unsupported(f"a value of type {aval}")
        return Array(self.graph, tuple(map(int, aval.shape)), dtype)

    def _constant(self, value: Any, aval: Any) -> Array:
        like = self.typed(aval)
        if isinstance(value, jax.core.Tracer) or like.size > _LARGEST_CONSTANT:
            raise Unsupported(f"a constant of type {aval}")
        return from_numpy(self.graph, np.asarray(value, like.dtype))

    def usage(self, jaxpr: Any) -> Usage:
        """The usage of a jaxpr, which is read once however often it is called."""
        if jaxpr not in self._usages:
            everything, results = without_repeats(jaxpr)
            reads = Counter(x for x in results if type(x) is not Literal)
            equations, updated = [], set[Any]()
            for equation in reversed(everything):
                if any(x in reads for x in equation.outvars):
                    equations.append(equation)
                    reads.update([x for x in equation.invars if type(x) is not Literal])
                    updated.update(x for x in self._updated(equation) if type(x) is not Literal)
            self._usages[jaxpr] = Usage(
                equations[::-1], results, reads, updated, sum(map(self._weight, equations))
            )
        return self._usages[jaxpr]

    def _weight(self, equation: JaxprEqn) -> float:
        name, parameters = equation.primitive.name, equation.params
        if name == "while" or parameters.get("loop"):
            return inf
        if name == "fft":
            return inf
        if name in elementwise.NAMES or name in reductions.RULES or name == "dot_general":
            return max(prod(x.aval.shape) for x in equation.invars)  # type: ignore[attr-defined]
        inner = jaxprs_in_params(parameters) if equation.primitive.multiple_results else ()
        return sum(self.usage(one).weight for one in inner) * max(parameters.get("length", 1), 1)

    def _updated(self, equation: JaxprEqn) -> Sequence[Any]:
        if equation.primitive.name == "dynamic_update_slice":
            return equation.invars[:1]
        if not equation.primitive.multiple_results:
            return ()
        return [
            outer
            for inner in jaxprs_in_params(equation.params)
            for outer, own in zip(equation.invars[::-1], inner.invars[::-1], strict=False)
            if own in self.usage(inner).updated
        ]

    def run(self, program: Any, operands: Sequence[Array]) -> Arrays:
        """The results of a jaxpr, closed or not."""
        jaxpr = getattr(program, "jaxpr", program)
        usage = self.usage(jaxpr)
        unread, known = dict(usage.reads), dict[Any, Array]()

        def write(variables: Sequence[Any], arrays: Sequence[Array]) -> None:
            for variable, x in zip(variables, arrays, strict=True):
                if variable in unread:
                    known[variable] = settled(x) if unread[variable] > 1 else x

        def read(variable: Any) -> Array:
            if type(variable) is Literal:
                return self._constant(variable.val, variable.aval)
            unread[variable] -= 1
            return known[variable] if unread[variable] else known.pop(variable)

        constants = zip(getattr(program, "consts", ()), jaxpr.constvars, strict=True)
        write(jaxpr.constvars, [self._constant(x, variable.aval) for x, variable in constants])
        write(jaxpr.invars, operands)
        with self.scope.keeping(known.values()):
            for equation in usage.equations:
                try:
                    results = self._apply(equation, [*map(read, equation.invars)])
                except Unsupported as refusal:
                    refusal.equations.append(equation)
                    raise
                write(equation.outvars, results)
        return [*map(read, usage.results)]

    def _apply(self, equation: JaxprEqn, operands: Arrays) -> Arrays:
        name, parameters = equation.primitive.name, equation.params
        if name in IDENTITIES:
            return operands
        if name in _CALLS:
            return self.run(parameters.get("jaxpr") or parameters["call_jaxpr"], operands)
        if name == "call_hi_primitive":
            return self.run(_expanded(equation), operands)
        outs = [self.typed(x.aval) for x in equation.outvars]
        if name in flow.RULES:
            return flow.RULES[name](self, outs, [*map(settled, operands)], **parameters)
        if not any(out.size for out in outs):
            return [*map(moves.zeros, outs)]
        if name in elementwise.NAMES:
            return [_elementwise(name, outs[0], operands, parameters)]
        # An update of a row comes with one more axis.
        takes_parts = name == "dynamic_update_slice" or (
            name == "broadcast_in_dim" and outs[0].size == operands[0].size
        )
        operands = [copied(x) if type(x) is Joined and not takes_parts else x for x in operands]
        if name in indexing.WRITES:
            return [indexing.WRITES[name](self.scope, outs[0], *operands, **parameters)]
        if name not in _RULES:
            raise Unsupported(f"the operation `{name}`")
        if equation.primitive.multiple_results:
            return _RULES[name](outs, *operands, **parameters)
        return [_RULES[name](outs[0], *operands, **parameters)]


def _expanded(equation: JaxprEqn) -> Any:
    """JAX 0.12 keeps some operations opaque until it lowers them."""
    bound = jax.jit(lambda *operands: equation.primitive.bind(*operands, **equation.params))
    return bound.trace(*(x.aval for x in equation.invars)).lojax.jaxpr


def _elementwise(name: str, out: Array, operands: Arrays, parameters: dict[str, Any]) -> Array:
    function = elementwise.operation(name, any(x.dtype.kind == "c" for x in operands))
    if given := {key: parameters[key] for key in elementwise.PARAMETERS if key in parameters}:
        function = partial(function, **given)
    resized = name == "bitcast_convert_type" and out.dtype.itemsize != operands[0].dtype.itemsize
    if resized or parameters.get("out_dtype") not in (None, operands[0].dtype):
        raise Unsupported(f"`{name}` to a type of another size")
    if out.size <= SMALL and all(x.size in (1, out.size) for x in operands):
        columns = [x.values() * (out.size // x.size) for x in operands]
        return Registers(out.graph, out.shape, out.dtype, [*map(function, *columns)])
    operands = [x if x.size == out.size else settled(x) for x in operands]
    if joined := next((x for x in operands if isinstance(x, Joined)), None):
        others = [copied(x) if type(x) is Joined and x is not joined else x for x in operands]
        if all(x.size in (1, out.size) for x in operands):
            return _by_parts(name, out, joined, others, parameters)
        operands = [copied(x) if x is joined else x for x in others]
    if all(x.size == 1 or (x.size == out.size and x.is_flat) for x in operands):

        def entry(i: Index) -> Value:
            return function(*(x.flat(i if x.size > 1 else 0) for x in operands))

        return build_flat(out, entry, operands, cost=1)

    def own(x: Array, at: Position) -> Value:
        return x.at(tuple(i if n > 1 else 0 for i, n in zip(at, x.shape, strict=False)))

    return build(out, lambda at: function(*(own(x, at) for x in operands)), operands, cost=1)


def _by_parts(name: str, out: Array, joined: Joined, operands: Arrays, parameters: Any) -> Array:
    def apply(corner: Position, part: Array) -> Array:
        def own(x: Array) -> Array:
            like = Array(x.graph, part.shape, x.dtype)
            return part if x is joined else x if x.size == 1 else moves.window(like, x, corner)

        like = Array(out.graph, part.shape, out.dtype)
        return _elementwise(name, like, [*map(own, operands)], parameters)

    return Joined(out, [(corner, apply(corner, part)) for corner, part in joined.parts])
