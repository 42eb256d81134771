"""Read and rewrite the equations of a program, those in loops and calls included."""

from collections.abc import Callable, Iterator

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation of a program, those in loops and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def rewrite(
    jaxpr: Jaxpr,
    change: Callable[[JaxprEqn], JaxprEqn],
    skip: Callable[[JaxprEqn], bool] = lambda _: False,
) -> Jaxpr:
    """The program with every equation changed, but those to skip. Types must stay as they are."""

    def inside(value: object) -> object:
        if isinstance(value, Jaxpr):
            return rewrite(value, change, skip)
        if isinstance(value, ClosedJaxpr):
            return value.replace(jaxpr=rewrite(value.jaxpr, change, skip))
        if isinstance(value, tuple) and any(isinstance(x, Jaxpr | ClosedJaxpr) for x in value):
            return getattr(type(value), "_make", tuple)(map(inside, value))
        return value

    def visit(equation: JaxprEqn) -> JaxprEqn:
        parameters = {name: inside(value) for name, value in equation.params.items()}
        return change(equation.replace(params=parameters))

    return jaxpr.replace(eqns=[one if skip(one) else visit(one) for one in jaxpr.eqns])
