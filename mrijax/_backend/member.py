"""Run a program written for one member, and choose its batch layout for the backend.

`vmap` only records the batch axis here; `lowering` chooses the layout.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, set_current_trace, unmapped_aval
from jax.interpreters import ad, batching, partial_eval

from mrijax._backend.hoisting import hoist
from mrijax._backend.layouts import Lockstep, Loop
from mrijax._backend.limits import check_size
from mrijax._backend.lowering import Axis, alone, register
from mrijax._backend.trees import is_float, varying

State = TypeVar("State")
Buffers = TypeVar("Buffers")


class Orders(NamedTuple):
    """Which forward derivatives each argument and result is a tangent of, as a bit for each.

    A result depends only on the arguments whose bits are all among its own.
    """

    arguments: tuple[int, ...]
    results: tuple[int, ...]

    def reached(self, chosen: Sequence[bool]) -> list[bool]:
        """Which results may depend on the chosen arguments."""
        sources = {bits for bits, is_one in zip(self.arguments, chosen, strict=True) if is_one}
        return [any(source & bits == source for source in sources) for bits in self.results]

    def with_tangents(self, moving: Sequence[int], floats: Sequence[bool]) -> "Orders":
        """The orders after one more derivative, whose tangents follow the values."""
        bit = 1 << max(self.arguments).bit_length()
        changes = (bits | bit for bits, is_one in zip(self.results, floats, strict=True) if is_one)
        return Orders(
            (*self.arguments, *(self.arguments[i] | bit for i in moving)), (*self.results, *changes)
        )


def _bind(function: Callable[..., Any], arguments: Any, loop: Loop | None = None) -> Any:
    traced = hoist(function, *arguments)
    leaves = [*traced.constants, *jax.tree.leaves(arguments)]
    results = _member.bind(
        *leaves,
        program=ClosedJaxpr(traced.jaxpr, ()),
        loop=loop and loop._replace(constants=len(traced.constants)),
        axes=(),
        orders=Orders((0,) * len(leaves), (0,) * len(traced.jaxpr.outvars)),
    )
    return jax.tree.unflatten(traced.structure, results)


def call_per_member(function: Callable[[], State], is_derivative: bool = False) -> State:
    """`function()`, laid out for the backend. It has forward derivatives only, of any order."""
    return _bind(lambda: varying(function()), ())


def loop_per_member(
    advance: Callable[[State, Buffers], tuple[State, Buffers]],
    state: State,
    buffers: Buffers,
    refill: bool = False,
) -> tuple[State, Buffers]:
    """Advance for as long as the state's first leaf is true. See `Loop` for the rules."""
    loop = Loop(0, len(jax.tree.leaves(state)), refill)
    return _bind(lambda *now: varying(advance(*now)), varying((state, buffers)), loop=loop)


def _result_types(*_: Any, program: ClosedJaxpr, axes: tuple[Axis, ...], **__: Any) -> Any:
    types = program.out_avals
    for axis in axes:
        types = [unmapped_aval(axis.size, 0, one) for one in types]
    return types, program.effects


def _add_axis(axis_data: Any, arguments: Any, dimensions: Any, **parameters: Any) -> Any:
    batched = tuple(dimension is not None for dimension in dimensions)
    if any(batched):
        name = axis_data.name if isinstance(axis_data.name, Lockstep) else None
        parameters["axes"] += (Axis(axis_data.size, batched, name),)
        check_size(
            sum(one.size * one.dtype.itemsize for one in _result_types(**parameters)[0]),
            f"The results of {prod(axis.size for axis in parameters['axes']):,} members",
            "Use fewer save times, a shorter `history` or fewer members per call.",
        )
    moved = [
        jax.numpy.moveaxis(x, dimension, 0) if dimension else x
        for x, dimension in zip(arguments, dimensions, strict=True)
    ]
    results = _member.bind(*moved, **parameters)
    if not any(batched):
        return results, [None] * len(results)
    # `jacfwd` batches the tangents alone, and insists that the values stay unbatched.
    reached = parameters["orders"].reached(batched)
    results = [x if is_one else x[0] for x, is_one in zip(results, reached, strict=True)]
    return results, [0 if is_one else None for is_one in reached]


def _forward_derivative(
    primals: Sequence[Array],
    tangents: Sequence[Any],
    /,
    *,
    program: ClosedJaxpr,
    loop: Loop | None,
    axes: tuple[Axis, ...],
    orders: Orders,
) -> Any:
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    floats = [is_float(jax.ShapeDtypeStruct((), one.dtype)) for one in program.out_avals]

    def with_tangents(*both: Array) -> list[Array]:
        def of_moving(*values: Array) -> Sequence[Array]:
            new = dict(zip(moving, values, strict=True))
            return alone(program, loop)(*(new.get(i, both[i]) for i in range(len(primals))))

        results, changes = jax.jvp(of_moving, [both[i] for i in moving], list(both[len(primals) :]))
        return [*results, *(x for x, is_one in zip(changes, floats, strict=True) if is_one)]

    types = [*program.in_avals, *(program.in_avals[i] for i in moving)]
    both = _member.bind(
        *primals,
        *(tangents[i] for i in moving),
        program=jax.make_jaxpr(with_tangents)(*types),
        loop=None,
        axes=tuple(
            axis._replace(batched=(*axis.batched, *(axis.batched[i] for i in moving)))
            for axis in axes
        ),
        orders=orders.with_tangents(moving, floats),
    )
    results, changes = both[: len(floats)], iter(both[len(floats) :])
    return results, [
        next(changes) if is_one else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x, is_one in zip(results, floats, strict=True)
    ]


def _split_known(trace: Any, *tracers: Any, **parameters: Any) -> Any:
    """Part the values from the tangents, for `jax.linearize`. A loop keeps no record of its
    iterations, so the tangents' program computes the values again."""
    unknown = parameters["orders"].reached([not tracer.is_known() for tracer in tracers])
    results = trace.default_process_primitive(_member, tracers, parameters)
    if all(unknown) or not any(unknown):
        return results
    with set_current_trace(trace.parent_trace):
        known = _member.bind(
            *(x.pval.get_known() if x.is_known() else ad.zeros_like_aval(x.aval) for x in tracers),
            **parameters,
        )
    return [x if is_one else y for x, y, is_one in zip(results, known, unknown, strict=True)]


def _refuse_reverse_mode(*_: Any, **__: Any) -> Any:
    raise TypeError(
        "`mrijax.step` has forward derivatives only, so use `jax.jvp` or `jax.jacfwd` on it. For "
        '`jax.grad`, `jax.vjp` and `jax.jacrev`, call `mrijax.solve` with `autodiff="reverse"`.'
    )


_member = Primitive("mrijax_member")
_member.multiple_results = True
# Whatever the program holds, its arguments are plain arrays; lowering expands the rest.
_member.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_member.def_effectful_abstract_eval(_result_types)
batching.fancy_primitive_batchers[_member] = _add_axis
ad.primitive_jvps[_member] = _forward_derivative
ad.primitive_transposes[_member] = _refuse_reverse_mode
partial_eval.custom_partial_eval_rules[_member] = _split_known
register(_member)
