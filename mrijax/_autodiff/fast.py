"""A fast solve with a reverse derivative, for use while a slow step is replayed.

The replay is a `jax.vjp` around the probe's `jax.jvp`. The probe meets the rule here first. That
solves with both, and leaves a `custom_vjp` which pulls back through the accepted steps.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import custom_vjp_primal_tree_values, zero_from_primal

from mrijax._autodiff.probe import along, is_symbolic_zero, unprobed, without_probe
from mrijax._autodiff.projection import Projection
from mrijax._autodiff.tape import BEYOND, Slots, spoilt_unless, walk_back
from mrijax._batching.derivatives import Mask, pick, put, with_leaves
from mrijax._fast.arithmetic import Sum
from mrijax._fast.driver import FastMethod, FastState, FastTask, solve_fast
from mrijax._jax.trees import is_float, read_row, varying, when_any


def solve_reversibly(
    method: FastMethod, task: FastTask, state: FastState, rows: Projection | None
) -> tuple[FastState, Projection | None, None]:
    """`solve_fast`, differentiable in the start, the forcing and what f_fast closes over."""
    moving = task.problem.term, task.problem.forcing, task.problem.inputs, task.whole
    fixed = lax.stop_gradient((task, state))
    last, total = _solve(method, (moving, state.x.value), fixed, rows and rows.weights)
    last = _with_x(lax.stop_gradient(last), last.x.value)
    return last, rows and rows._replace(total=rows.total + total), None


def _with_x(state: FastState, x: Any) -> FastState:
    return state._replace(x=state.x._replace(value=x))


def _assemble(inputs: Any, fixed: Any) -> tuple[FastTask, FastState]:
    ((term, forcing, polynomial, whole), x), (task, state) = inputs, fixed
    problem = task.problem._replace(term=term, forcing=forcing, inputs=polynomial)
    return task._replace(problem=problem, whole=whole), _with_x(state, x)


def _slots(method: FastMethod) -> Slots:
    return Slots((method.capacity,)) if method.capacity else Slots.unbounded(64, 16)


def _record(
    method: FastMethod, inputs: Any, fixed: Any, mask: Mask, probe: list, tape: Any, first: Any
) -> tuple[FastState, Any, Any]:
    """Solve with the probe, and put a checkpoint before each step on the tape.

    Returns the last state, the probe of its x, and the tape with its own probe. Only a
    nested solver has a use for that, or for its memory, as its steps hold adaptive solves.
    """
    slots, nests = _slots(method), method.middle_levels > 0

    def checkpoint(now: FastState) -> Any:
        x = now.x.value if nests else without_probe(now.x.value)
        memory = now.control.memories[0] if nests else None
        return lax.stop_gradient((now.tau, now.saved, now.control.solver, memory)), x

    def write(tape: Any, now: FastState) -> Any:
        return slots.write(tape, first + now.work.fast_steps, checkpoint(now))

    def solve(both: Any) -> Any:
        task, state = _assemble(both[0], fixed)
        if method.carries_rate:  # The one that was carried here has lost its derivatives.
            state = state._replace(rate=task.problem.rate(state.tau, state.x.value))
        blank = slots.blank(checkpoint(state)) if tape is None else (tape[0], both[1])
        last, _, (places, xs) = solve_fast(method, task, state, None, write, blank)
        return (last.x.value, xs if nests else None), (last, places, xs)

    if tape is not None and nests:
        mask, probe = (*mask, True), [*probe, tape[2]]
    elif tape is not None:
        mask = (*mask, False)
    _, (of_x, of_xs), (last, places, xs) = along(solve, (inputs, tape and tape[1]), mask, probe)
    return last, of_x, (places, xs, of_xs)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(method: FastMethod, inputs: Any, fixed: Any, weights: Any) -> tuple[FastState, Array]:
    # The probe's rule always takes the place of this, so only the types matter.
    state = _assemble(inputs, fixed)[1]
    return varying((state, jnp.zeros_like(state.tau)))


def _solve_with_probe(method: FastMethod, primals: Any, tangents: Any) -> Any:
    (parameters, x), fixed, weights = primals
    changes = jax.tree.leaves(tangents[0], is_leaf=is_symbolic_zero)
    own = len(jax.tree.leaves(parameters))
    # x always has a probe, as the forcing may give it one.
    changes[own] = jnp.zeros_like(x) if is_symbolic_zero(changes[own]) else changes[own]
    mask = tuple(not is_symbolic_zero(one) for one in changes)
    constants = lax.stop_gradient(pick(changes, mask)), fixed, weights
    (last, total), of_x = _with_pullback(method, mask)(parameters, x, constants)
    last = _with_x(lax.stop_gradient(last), last.x.value)
    none = jax.tree.map(partial(zero_from_primal, symbolic_zeros=True), (last, total))
    return (last, total), (_with_x(none[0], lax.stop_gradient(of_x)), none[1])


_solve.defjvp(_solve_with_probe, symbolic_zeros=True)


@jax.tree_util.register_static
class _Moving(tuple):
    """The mask of the parameters that reverse mode differentiates, as a residual."""


def _with_pullback(method: FastMethod, mask: Mask) -> Any:
    def recorded(parameters: Any, x: Array, constants: Any) -> Any:
        probe, fixed, _ = constants
        last, of_x, tape = _record(method, (parameters, x), fixed, mask, probe, None, 0)
        ending = last.work.fast_steps, (last.tau, last.saved), last.fault
        return ((last, jnp.zeros_like(last.tau)), of_x), (ending, tape)

    def forward(*primals: Any) -> Any:
        moving = (x.perturbed and is_float(x.value) for x in jax.tree.leaves(primals[0]))
        parameters, x, constants = custom_vjp_primal_tree_values(primals)
        result, record = recorded(parameters, x, constants)
        return result, (_Moving(moving), parameters, constants, record)

    def backward(residuals: Any, cotangent: Any) -> Any:
        (last, of_total), (moving, parameters) = cotangent[0], residuals[:2]
        ends = (
            jnp.zeros(x.shape, x.dtype) if is_symbolic_zero(x) else x
            for x in (last.x.value, of_total)
        )
        found, of_x = _pull_back(method, mask, *residuals, *ends)
        structure = jax.tree.structure(parameters)
        return jax.tree.unflatten(structure, put([None] * len(moving), moving, found)), of_x, None

    function = jax.custom_vjp(lambda *primals: recorded(*primals)[0])
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function


def _refill(method: FastMethod, mask: Mask, parameters: Any, constants: Any, *gap: Any) -> Any:
    """A `Refill`. Sub-cycles have no tape that holds them all, but come out the same every time."""
    tape, ((tau, saved, _, memory), x, probe_of_x), number, target, wanted = gap
    probe, (task, state), _ = constants
    control = state.control if memory is None else state.control._replace(memories=(memory,))
    state = state._replace(running=wanted, tau=tau, saved=saved, control=control)
    again = task._replace(budget=target - number), state
    first_probe = [*probe[:-1], jnp.zeros_like(x) if probe_of_x is None else probe_of_x]
    # If it is not wanted, its idle writes in lockstep must miss every checkpoint still needed.
    first = jnp.where(wanted, number, BEYOND)
    last, _, tape = _record(method, (parameters, x), again, mask, first_probe, tape, first)
    return tape, target, (last.tau, last.saved), number + last.work.fast_steps == target


def _pull_back(
    method: FastMethod,
    mask: Mask,
    moving: Mask,
    parameters: Any,
    constants: Any,
    record: Any,
    of_x: Array,
    of_total: Array,
) -> tuple[list[Array], Array]:
    (probe, fixed, weights), ((steps, ending, fault), tape) = constants, record
    leaves = jax.tree.leaves(parameters)
    # The leaves of `whole` come last. They may be as large as the state, and only saves use them.
    split = len(leaves) - len(jax.tree.leaves(parameters[-1]))
    by_step = tuple(flag and i < split for i, flag in enumerate(moving))
    by_save = tuple(flag and i >= split for i, flag in enumerate(moving))

    def one_step(checkpoint: Any, ending: Any, carried: Any, wanted: Array) -> Any:
        ((tau, saved, solver, memory), x, probe_of_x), (end, saved_after) = checkpoint, ending
        of_step, of_save, of_x = carried
        if saved is not None and weights is not None:

            def save(chosen: list[Array], x: Array) -> Array:
                return with_leaves(parameters, by_save, chosen)[-1](end, x)

            def add_save(now: Any) -> Any:
                pull = jax.vjp(save, pick(leaves, by_save), x)[1]  # It is linear in x.
                return jax.tree.map(jnp.add, now, pull(of_total * read_row(weights, saved)))

            of_save, of_x = when_any(wanted & (saved != saved_after), add_save, (of_save, of_x))

        def take(index: int, inputs: Any) -> Any:
            task, state = _assemble(inputs, fixed)
            one = method.solvers[index].for_replay(solve_reversibly)
            kept = memory if method.middle_levels else one.init(task.problem.term, state.x.value)
            start = Sum(state.x.value, None), None, kept, task.tolerance, wanted
            return one.step(task.problem, tau, end - tau, *start).x.value, None

        def step(index: int, chosen: list[Array], x: Array) -> Array:
            inputs = with_leaves(parameters, by_step, chosen), x
            if not method.middle_levels:
                return take(index, unprobed(inputs))[0]
            return along(partial(take, index), inputs, mask, [*probe[:-1], probe_of_x])[0]

        def add_step(index: int, now: Any) -> Any:
            more, of_x = jax.vjp(partial(step, index), pick(leaves, by_step), x)[1](now[1])
            return jax.tree.map(jnp.add, now[0], more), of_x

        now = of_step, of_x
        for index in range(len(method.solvers)):
            add = partial(add_step, index)
            now = add(now) if len(method.solvers) == 1 else when_any(solver == index, add, now)
        return (now[0], of_save, now[1]), (tau, saved)

    first = *([jnp.zeros_like(x) for x in pick(leaves, one)] for one in (by_step, by_save)), of_x
    again = None if method.capacity else partial(_refill, method, mask, parameters, constants)
    of_step, of_save, of_x = walk_back(_slots(method), tape, steps, ending, first, again, one_step)
    return spoilt_unless(fault == 0, (of_step + of_save, of_x))
