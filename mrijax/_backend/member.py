"""Run a program written for one member, and choose its batch layout for the backend.

`vmap` only records the batch axis here; `lowering` chooses the layout.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, unmapped_aval
from jax.interpreters import ad, batching, partial_eval

from mrijax._backend.hoisting import hoist
from mrijax._backend.layouts import Lockstep, Loop
from mrijax._backend.limits import check_size
from mrijax._backend.lowering import Axis, alone, register
from mrijax._backend.trees import is_float, varying

State = TypeVar("State")
Buffers = TypeVar("Buffers")


class Primals(NamedTuple):
    """How many of a forward derivative's leading arguments and results are not tangents."""

    arguments: int
    results: int


def _bind(function: Callable[..., Any], arguments: Any, **parameters: Any) -> Any:
    traced = hoist(function, *arguments)
    leaves = [*traced.constants, *jax.tree.leaves(arguments)]
    loop = parameters.pop("loop", None)
    results = _member.bind(
        *leaves,
        program=ClosedJaxpr(traced.jaxpr, ()),
        loop=loop and loop._replace(constants=len(traced.constants)),
        **({"axes": (), "is_derivative": False, "primals": None} | parameters),
    )
    return jax.tree.unflatten(traced.structure, results)


def call_per_member(function: Callable[[], State], is_derivative: bool = False) -> State:
    """`function()`, laid out for the backend. It has forward derivatives only."""
    return _bind(lambda: varying(function()), (), is_derivative=is_derivative)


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
    primals = parameters["primals"]
    alike = primals.results if primals and not any(batched[: primals.arguments]) else 0
    results = [x[0] for x in results[:alike]] + results[alike:]
    return results, [None] * alike + [0] * (len(results) - alike)


def _forward_derivative(
    primals: Sequence[Array],
    tangents: Sequence[Any],
    /,
    *,
    program: ClosedJaxpr,
    loop: Loop | None,
    axes: tuple[Axis, ...],
    is_derivative: bool,
    **_: Any,
) -> Any:
    if is_derivative:
        raise NotImplementedError(
            "mrijax gives first derivatives only. For a Hessian, take differences of the "
            "gradient, or use the Gauss-Newton product of the Jacobian."
        )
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
        is_derivative=True,
        primals=Primals(len(primals), len(floats)),
    )
    results, changes = both[: len(floats)], iter(both[len(floats) :])
    return results, [
        next(changes) if is_one else ad.Zero(jax.typeof(x).to_tangent_aval())
        for x, is_one in zip(results, floats, strict=True)
    ]


def _split_known(trace: Any, *tracers: Any, **parameters: Any) -> Any:
    """Reverse mode parts a forward derivative's values from its tangents, and a loop cannot."""
    if parameters["primals"] and not all(tracer.is_known() for tracer in tracers):
        raise TypeError(
            'A solve with `autodiff="forward"` has no reverse-mode derivative. For `jax.grad`, '
            '`jax.vjp` and `jax.jacrev`, set `autodiff="reverse"`, which is the default. '
            "`mrijax.step` has forward derivatives only."
        )
    return trace.default_process_primitive(_member, tracers, parameters)


_member = Primitive("mrijax_member")
_member.multiple_results = True
# Whatever the program holds, its arguments are plain arrays; lowering expands the rest.
_member.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_member.def_effectful_abstract_eval(_result_types)
batching.fancy_primitive_batchers[_member] = _add_axis
ad.primitive_jvps[_member] = _forward_derivative
partial_eval.custom_partial_eval_rules[_member] = _split_known
register(_member)
