"""From the user's functions to the equation that the stepper sees."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._backend.hoisting import Hoisted, hoist
from mrijax._backend.trees import varying
from mrijax._linear.newton import Newton
from mrijax._solve.layout import Layout
from mrijax._solve.norm import scaled_norm
from mrijax._stepping.equation import Equation

Field = Callable[[Any, Any, Any], Any]


class IMEX(NamedTuple):
    """A slow term in two parts, to pass as `f_slow`. Each is `f(t, y, args)`, shaped like `y`.

    Attributes:
        explicit: The part that is not stiff.
        implicit: The stiff part, such as diffusion.

    Examples:
        >>> f_slow = IMEX(explicit=lambda t, y, args: jnp.sin(t), implicit=lambda t, y, args: -y)
    """

    explicit: Field
    implicit: Field


class Model(NamedTuple):
    """The arguments that define the equation and its error norm."""

    explicit: Field | None
    implicit: Field | None
    fast: Field
    args: Any
    rtol: Array
    atol: Any
    norm: str | Callable[[Any], Array]
    event: Field | None
    newton: Newton
    fast_newton: Newton


def flat_equation(model: Model, layout: Layout, y: Array) -> Equation:
    """Trace each of the user's functions once."""
    t = varying(jnp.zeros((), y.dtype))

    def term(f: Field, name: str) -> Hoisted:
        return hoist(lambda t, y: layout.flatten(f(t, layout.unflatten(y), model.args), name), t, y)

    def preconditioner(p: Callable[..., Any]) -> Hoisted:
        def flat(t: Array, y: Array, gamma: Array, r: Array) -> Array:
            x = p(t, layout.unflatten(y), model.args, gamma, layout.unflatten(r))
            return layout.flatten(x, "preconditioner")

        return lax.stop_gradient(hoist(flat, t, y, t, y))

    def event(t: Array, y: Array) -> Array:
        assert model.event is not None
        return _event_values(model.event(t, layout.unflatten(y), model.args)).astype(y.dtype)

    rtol, atol = lax.stop_gradient((model.rtol, model.atol))
    slow, fast = model.newton.preconditioner, model.fast_newton.preconditioner
    return Equation(
        explicit=None if model.explicit is None else term(model.explicit, "f_slow"),
        implicit=None if model.implicit is None else term(model.implicit, "f_slow"),
        fast=term(model.fast, "f_fast"),
        norm=lax.stop_gradient(hoist(scaled_norm(model.norm, rtol, atol, layout), y, y)),
        event=None if model.event is None else hoist(event, t, y),
        slow_preconditioner=None if slow is None else preconditioner(slow),
        fast_preconditioner=None if fast is None else preconditioner(fast),
    )


def _event_values(returned: Any) -> Array:
    if not jax.tree.leaves(returned):
        raise ValueError(f"`event` must return a scalar or a vector, but returned {returned!r}.")
    values = jnp.atleast_1d(jnp.asarray(returned))
    if values.ndim != 1 or not values.size:
        raise ValueError(f"`event` must return a scalar or a vector, not shape {values.shape}.")
    if values.dtype == bool or jnp.iscomplexobj(values):
        raise TypeError(
            f"`event` returned {values.dtype}. Return real values that change sign at the event, "
            "such as `y - 1` in place of `y > 1`."
        )
    return values
