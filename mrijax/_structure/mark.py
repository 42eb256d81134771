"""The public mark for the costly part of a right-hand side.

The mark is a `jax.named_scope`, which adds no operation to a program. JAX carries the name through
all its transformations, so the derivative of a marked function is marked too, and code that does
not look for the name cannot be disturbed by it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from inspect import isfunction
from typing import Generic, ParamSpec, TypeVar

import jax

from mrijax._ir.program import Operation, flatten, walk
from mrijax._jax.hoisting import Hoisted

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_SCOPE = "mrijax_slow_part"


def slow(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Mark a function that `f` calls as costly, and slow to change along the solution.

    `integrate` then calls it only once or twice in each slow step, and follows the rest of `f`
    with short steps in between. Its results may enter `f` in any way: as a term, a rate or a
    coefficient. The mark is a hint, which changes the cost of a solve and not its accuracy.
    `stats.slow_evals` counts the calls.

    Args:
        function: Any callable, on any arguments. `f` may call it several times, and under `jit`,
            `vmap` or `grad`. If it is called inside a `cond`, `scan` or `while_loop`, that whole
            operation counts as costly.

    Returns:
        A callable that gives the same results. If `function` is a pytree, such as an Equinox
        module, so is this, with the same leaves.

    Examples:
        >>> rate = slow(lambda x: 50 + jnp.tanh(x))
        >>> def f(t, y, args):
        ...     q, p, x = y
        ...     return jnp.array([rate(x) * p, -rate(x) * q, -x])
        >>> print(integrate(f, jnp.array([1.0, 0, 1]), [0, 1]).status)
        SUCCESS
    """
    if not callable(function):
        raise TypeError(
            f"`slow` marks a function, but was given a {type(function).__name__}. "
            "Write `slow(g)(x)`, and not `slow(g(x))`."
        )
    marked = _Marked(function)
    if not isfunction(function):
        return marked

    # Only a true function becomes a method when a class holds it.
    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        return marked(*args, **kwargs)

    return call


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Marked(Generic[Arguments, Returned]):
    """A marked callable, whose weights stay visible to `jit` and `grad`."""

    function: Callable[Arguments, Returned]

    def __call__(self, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with jax.named_scope(_SCOPE):
            return self.function(*args, **kwargs)

    def __getattr__(self, name: str) -> object:
        # `copy` and `pickle` look for special methods before `function` has been set.
        if name.startswith("_") or name == "function":
            raise AttributeError(name)
        return getattr(self.function, name)


def holds_a_mark(term: Hoisted) -> bool:
    """Whether any part of a traced function is marked."""
    return any(map(is_marked, flatten(term.jaxpr).operations))


def is_marked(operation: Operation) -> bool:
    """Whether the operation was traced inside a marked function, or holds one that was."""
    inner = (one for body in operation.bodies for one in walk(body))
    return _has_the_scope(operation) or any(map(_has_the_scope, inner))


def _has_the_scope(operation: Operation) -> bool:
    return any(_SCOPE in str(source.name_stack) for source in operation.sources)
