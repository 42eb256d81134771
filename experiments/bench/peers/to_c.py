"""Straight-line C for a small JAX function and its sparse Jacobian, for a compiled peer to call.

The function's jaxpr is run on NumPy arrays whose entries are the names of C variables. This shares
nothing with mrijax's own compiler, so that the peers are independent of it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

Scalar = str | float  # The name of a C variable, or a constant.


class Source(NamedTuple):
    """C that defines `void rhs(double t, const double *y, const double *p, double *out)`.

    With a `pattern`, it also defines `jac` likewise, which writes one value for each (row, column).
    With a `band`, entries farther than that from the diagonal may be dropped.
    """

    text: str
    size: int
    pattern: Sequence[tuple[int, int]] = ()
    band: int = 0


_CALLS = {"jit", "custom_jvp_call"}
_MOVES = {
    "broadcast_in_dim",
    "concatenate",
    "copy",
    "dynamic_slice",
    "dynamic_update_slice",
    "gather",
    "pad",
    "reshape",
    "rev",
    "scatter",
    "slice",
    "split",
    "squeeze",
    "stack",
    "tile",
    "transpose",
    "unstack",
}
_SAME_IN_C = ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "tanh")
_EXPRESSIONS = {
    "add": "{} + {}",
    "add_any": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "- {}",
    "square": "{0} * {0}",
    "rsqrt": "1 / sqrt({})",
    "logistic": "1 / (1 + exp(- {}))",
    "pow": "pow({}, {})",
    "max": "fmax({}, {})",
    "min": "fmin({}, {})",
    "abs": "fabs({})",
    "select_n": "{0} ? {2} : {1}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "gt": "{} > {}",
    "ge": "{} >= {}",
    "eq": "{} == {}",
    "ne": "{} != {}",
    "convert_element_type": "{}",
    **{name: name + "({})" for name in _SAME_IN_C},
}


def _simplified(operation: str, operands: Sequence[Scalar]) -> Scalar | None:
    """The result, if a zero or a one gives it away. This is what makes the Jacobian sparse."""
    match (operation, *operands):
        case ("mul" | "div", 0, _) | ("mul", _, 0):
            return 0.0
        case ("mul" | "div", x, 1) | ("mul", 1, x):
            return x
        case ("add" | "add_any" | "sub", x, 0) | ("add" | "add_any", 0, x):
            return x
    return None


def _spelled(x: Scalar) -> str:
    return x if isinstance(x, str) else repr(float(x)).replace("inf", "INFINITY")


def _dtype(atom: Var | Literal) -> np.dtype:
    assert isinstance(atom.aval, jax.core.ShapedArray)
    return atom.aval.dtype


def _on_constants(equation: JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    results = equation.primitive.bind(*map(jnp.asarray, operands), **equation.params)
    return [np.asarray(result) for result in jax.tree.leaves(results)]


def _moved(equation: JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Let JAX move the positions of the entries, and then look them up."""
    entries: list[Scalar] = []
    positions = []
    for operand, variable in zip(operands, equation.invars, strict=True):
        if _dtype(variable).kind == "f":
            own = len(entries) + np.arange(operand.size, dtype=float)
            positions.append(own.reshape(operand.shape))
            entries.extend(operand.flat)
        else:
            positions.append(operand)
    pool = np.array(entries, object)
    return [np.asarray(pool[at.astype(int)], object) for at in _on_constants(equation, positions)]


class _Writer:
    """Collects the statements of one C function. An expression that recurs is computed once."""

    def __init__(self) -> None:
        self.variables: dict[str, str] = {}

    def statements(self) -> list[str]:
        return [f"double {name} = {text};" for text, name in self.variables.items()]

    def scalar(self, operation: str, *operands: Scalar) -> Scalar:
        known = _simplified(operation, operands)
        if known is not None:
            return known
        text = _EXPRESSIONS[operation].format(*map(_spelled, operands))
        return self.variables.setdefault(text, f"v{len(self.variables)}")

    def elementwise(self, operation: str, *operands: np.ndarray) -> np.ndarray:
        function = np.frompyfunc(functools.partial(self.scalar, operation), len(operands), 1)
        return np.asarray(function(*operands), object)

    def total(self, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        terms = np.moveaxis(x, axes, range(len(axes))).reshape(-1, *np.delete(x.shape, axes))
        add = np.frompyfunc(functools.partial(self.scalar, "add"), 2, 1)
        return np.asarray(add.reduce(terms), object)

    def power(self, x: np.ndarray, exponent: int) -> np.ndarray:
        product = np.ones(x.shape)
        for _ in range(abs(exponent)):
            product = self.elementwise("mul", product, x)
        return product if exponent >= 0 else self.elementwise("div", np.ones(()), product)

    def scatter_add(
        self, equation: JaxprEqn, base: np.ndarray, indices: np.ndarray, updates: np.ndarray
    ) -> np.ndarray:
        """The scatter's transpose tells where each update lands."""

        def scatter(values: jax.Array) -> jax.Array:
            return equation.primitive.bind(
                jnp.zeros(base.shape), jnp.asarray(indices), values, **equation.params
            )

        _, transpose = jax.vjp(scatter, jnp.zeros(updates.shape))
        (targets,) = transpose(np.arange(base.size, dtype=float).reshape(base.shape))
        result = base.astype(object).ravel()
        for target, update in zip(np.asarray(targets, int).flat, updates.flat, strict=True):
            result[target] = self.scalar("add", result[target], update)
        return result.reshape(base.shape)

    def apply(self, equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        operation = equation.primitive.name
        params = equation.params
        if operation in _CALLS:
            return self.run(params.get("jaxpr") or params["call_jaxpr"], operands)
        if all(operand.dtype != object for operand in operands):
            return _on_constants(equation, operands)
        if operation in _MOVES:
            return _moved(equation, operands)
        if operation == "scatter-add":
            return [self.scatter_add(equation, *operands)]
        if operation == "integer_pow":
            return [self.power(operands[0], params["y"])]
        if operation == "reduce_sum":
            return [self.total(operands[0], params["axes"])]
        rounds = operation == "convert_element_type" and np.dtype(params["new_dtype"]).kind != "f"
        if rounds or operation not in _EXPRESSIONS:
            raise NotImplementedError(
                f"There is no C for `{operation}` here. Write the model in C."
            )
        return [self.elementwise(operation, *operands)]

    def run(self, closed: ClosedJaxpr, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = closed.jaxpr
        given = [*map(np.asarray, closed.consts), *inputs]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Var | Literal) -> np.ndarray:
            return np.asarray(atom.val, _dtype(atom)) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self.apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]


def _names(array: str, like: np.ndarray) -> np.ndarray:
    return np.array([f"{array}[{i}]" for i in range(like.size)], object).reshape(like.shape)


def _trace(
    function: Callable[..., jax.Array], y0: np.ndarray, args: np.ndarray
) -> tuple[list[str], list[Scalar]]:
    """The statements of function(t, y, p), and the entries of its result."""
    writer = _Writer()
    inputs = [np.array("t", object), _names("y", y0), _names("p", args)]
    (result,) = writer.run(jax.make_jaxpr(function)(0.0, y0, args), inputs)
    return writer.statements(), list(result.flat)


def _function(name: str, statements: list[str], results: list[Scalar]) -> str:
    head = f"void {name}(double t, const double *y, const double *p, double *restrict out) {{"
    stores = [f"out[{i}] = {_spelled(result)};" for i, result in enumerate(results)]
    return "\n".join([head, *statements, *stores, "}\n"])


def translate(f: Callable[..., jax.Array], y0: np.ndarray, args: np.ndarray) -> Source:
    """C for a small, real f(t, y, args), from the arrays of one member."""
    size = y0.size
    text = _function("rhs", *_trace(f, y0, args))
    statements, entries = _trace(jax.jacfwd(f, 1), y0, args)
    jacobian = {divmod(k, size): entry for k, entry in enumerate(entries)}
    pattern = [(i, j) for (i, j), entry in jacobian.items() if entry != 0 or i == j]
    text += _function("jac", statements, [jacobian[position] for position in pattern])
    return Source(text, size, pattern)
