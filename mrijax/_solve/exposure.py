"""Put the guard against aliasing around a slow method, if its term could follow an oscillation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
from mrijax._structure.periods import Periods, periods_in_time
from mrijax._structure.selection import Selection


class SlowTerm(NamedTuple):
    """One part of the slow term, or the costly part of f."""

    traced: Hoisted
    structure: Structure


def with_aliasing_guard(
    assembly: Assembly,
    equation: Equation,
    method: SlowMethod,
    *,
    slow_terms: list[SlowTerm],
    fast: FastMethod,
    samples_per_step: int,
) -> tuple[Equation, SlowMethod]:
    """The equation and the method with the guard, or as they are if it has nothing to do."""
    exposure = exposure_of(assembly, equation, slow_terms, fast)
    if exposure is None:
        return equation, method
    return equation._replace(exposure=exposure), Guarded(method, samples_per_step)


def exposure_of(
    assembly: Assembly, equation: Equation, slow_terms: list[SlowTerm], fast: FastMethod
) -> Exposure | None:
    """None if the slow terms read neither the time nor any entry that could oscillate."""
    structures = [term.structure for term in slow_terms]
    reads_time = not all(structure.autonomous for structure in structures)
    moved = equation.fast.moved
    watched = np.any([structure.read for structure in structures], axis=0)[moved.mask]
    solver = fast.solvers[0]
    exact = solver if isinstance(solver, Exponential) else None
    if exact is not None:
        watched &= exact.may_oscillate
    if not reads_time and not watched.any():
        return None

    given = assembly.given
    entries = None
    atol = None
    if watched.any():
        entries = Selection.of(watched, moved.take(assembly.y).shape)
        all_atol = assembly.layout.spread(spread_atol(given.atol, assembly.layout))
        atol = entries.take(moved.take(all_atol)).ravel()
    timed = [term.traced for term in slow_terms if not term.structure.autonomous]
    found = [periods_in_time(term, given.ts[0], assembly.y) for term in timed]
    periods = Periods(
        of_waves=_shortest([one.of_waves for one in found]),
        of_pulses=_shortest([one.of_pulses for one in found]),
    )
    exposure = Exposure(
        entries=entries,
        atol=atol,
        rtol=given.rtol,
        reads_time=reads_time,
        periods=periods,
        frequency=None if exact is None else exact.frequency,
    )
    return lax.stop_gradient(exposure)


def _shortest(periods: list[Array | None]) -> Array | None:
    known = [period for period in periods if period is not None]
    return jnp.stack(known).min() if known else None
