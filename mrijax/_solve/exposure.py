"""Put the guard against aliasing around a slow method, if its term could follow an oscillation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from mrijax._fast.driver import FastMethod
from mrijax._fast.exponential import Exponential
from mrijax._jax.hoisting import Hoisted
from mrijax._slow.aliasing.exposure import Exposure
from mrijax._slow.aliasing.method import Guarded
from mrijax._slow.contract import SlowMethod
from mrijax._slow.equation import Equation
from mrijax._solve.assembly import Assembly
from mrijax._solve.norm import spread_atol
from mrijax._structure.analysis import Structure
from mrijax._structure.pulses import pulse_period
from mrijax._structure.selection import Selection


class SlowTerm(NamedTuple):
    """One part of the slow term, or the costly part of f."""

    traced: Hoisted
    structure: Structure


def guarded(
    assembly: Assembly,
    equation: Equation,
    method: SlowMethod,
    *,
    slow_terms: list[SlowTerm],
    fast: FastMethod,
    samples_per_step: int,
) -> tuple[Equation, SlowMethod]:
    """The equation and the method with the guard, or as they are if it has nothing to do."""
    structures = [term.structure for term in slow_terms]
    reads_time = not all(structure.autonomous for structure in structures)
    moved = equation.fast.moved
    watched = np.any([structure.read for structure in structures], axis=0)[moved.mask]
    solver = fast.solvers[0]
    exact = solver if isinstance(solver, Exponential) else None
    if exact is not None:
        watched &= exact.may_oscillate
    if not reads_time and not watched.any():
        return equation, method

    given = assembly.given
    entries = None
    atol = None
    if watched.any():
        entries = Selection.of(watched, moved.take(assembly.y).shape)
        all_atol = assembly.layout.spread(spread_atol(given.atol, assembly.layout))
        atol = entries.take(moved.take(all_atol)).ravel()
    found = [
        pulse_period(term.traced, given.ts[0], assembly.y)
        for term in slow_terms
        if not term.structure.autonomous
    ]
    periods = [period for period in found if period is not None]
    exposure = Exposure(
        entries=entries,
        atol=atol,
        rtol=given.rtol,
        reads_time=reads_time,
        pulse_period=jnp.stack(periods).min() if periods else None,
        frequency=None if exact is None else exact.frequency,
    )
    equation = equation._replace(exposure=lax.stop_gradient(exposure))
    return equation, Guarded(method, samples_per_step)
