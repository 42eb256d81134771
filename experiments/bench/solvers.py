"""Each library's solve of an ensemble, behind one signature."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import mrijax
from experiments.bench.case import loss, pack_gradient
from experiments.bench.reference import ring_pattern, whole_field
from experiments.workloads import Workload

# From (y0, args, ts, tolerance) to the values and some named counts, for one member or for all.
Solver = Callable[[Any, Any, Any, Any], tuple[Any, dict[str, Any]]]
MEMBER_AXES = (0, 0, None, None)


class Candidate(NamedTuple):
    """A library and its settings, bar the tolerance. With an `adjoint` it gives the gradient."""

    library: str
    method: str = ""
    schedule: str = ""
    adjoint: str = ""

    def __str__(self) -> str:
        return ", ".join(filter(None, self))

    def build(self, name: str, workload: Workload) -> Solver:
        """The solver of a whole ensemble."""
        if self.library == "heyoka":
            return _heyoka(name, int(self.schedule.removeprefix("batches of ")))
        if self.library == "SciPy":
            return _bdf(workload, 0.01 if "atol" in self.method else 1.0)
        builders = {"mrijax": mrijax_member, "Diffrax": _diffrax, "JAX": _etdrk4}
        member = builders[self.library](workload, self)
        member = differentiated(member) if self.adjoint else member
        if self.schedule == "vmap":
            return jax.jit(jax.vmap(member, MEMBER_AXES))
        if self.schedule == "lax.map":
            return jax.jit(lambda *x: jax.lax.map(lambda one: member(*one, *x[2:]), x[:2]))
        return mrijax.ensemble(member, MEMBER_AXES, schedule=self.schedule or "auto")


OURS, OUR_GRADIENT = Candidate("mrijax"), Candidate("mrijax", adjoint="gradient")
# What a user who takes Diffrax's defaults would compile.
USUAL_GRADIENT = Candidate("Diffrax", "Tsit5", "vmap", "default adjoint")


def _each(library: str, *methods: str) -> list[Candidate]:
    return [Candidate(library, one, how) for one in methods for how in ("lax.map", "vmap")]


_HEYOKA = [Candidate("heyoka", "Taylor", f"batches of {size}") for size in (4, 8, 16)]
# The fastest of each list is timed. Under `lax.map`, `hybrid` could not share its matrix products.
PEERS = {
    "hybrid": [Candidate("Diffrax", one, "vmap") for one in ("Dopri8", "Tsit5")],
    "planets": _each("Diffrax", "Dopri8", "Tsit5"),
    "network": _each("Diffrax", "KenCarp4 with GMRES", "Tsit5 with PI control"),
    "chip": _each("Diffrax", "Dopri8"),
    "reactor": [Candidate("SciPy", one) for one in ("BDF", "BDF with a small atol")],
    "front": _each("JAX", "ETDRK4"),
    "brusselator": _HEYOKA + _each("Diffrax", "Tsit5 with PI control"),
    "kpr": _HEYOKA + _each("Diffrax", "Tsit5"),
}
GRADIENT_PEERS = {
    "hybrid": [Candidate("Diffrax", "Dopri8", "vmap", one) for one in ("backsolve", "checkpointed")]
}


def differentiated(member: Solver) -> Solver:
    """Return the gradient of the loss with respect to y0 and args, in place of the saves."""

    def gradient(y0: jax.Array, args: jax.Array, ts: jax.Array, tol: Any) -> tuple[Any, Any]:
        def objective(y0: jax.Array, args: jax.Array) -> tuple[jax.Array, Any]:
            ys, counts = member(y0, args, ts, tol)
            return loss(ys), counts

        parts, counts = jax.grad(objective, argnums=(0, 1), has_aux=True)(y0, args)
        return pack_gradient(*parts), counts

    return gradient


def mrijax_member(workload: Workload, candidate: Candidate = OURS) -> Solver:
    """`solve` with no option but `rtol`, unless the candidate names a slow table."""
    options: dict[str, Any] = {"method": candidate.method} if candidate.method else {}

    def member(y0: jax.Array, args: jax.Array, ts: jax.Array, tol: Any) -> tuple[Any, Any]:
        solution = mrijax.solve(workload.f_slow, workload.f_fast, y0, ts, args, rtol=tol, **options)
        names = ("slow_evals", "fast_evals", "steps", "rejected_steps", "jacobian_evals")
        return solution.ys, {name: getattr(solution.stats, name) for name in names}

    return member


def _diffrax(workload: Workload, candidate: Candidate) -> Solver:
    import diffrax
    import lineax
    import optimistix

    name = candidate.method.split()[0]
    # Where stability limits the step, a PI controller has fewer steps rejected.
    gains = {"pcoeff": 0.4, "icoeff": 0.3} if "PI" in candidate.method else {}
    adjoint = {
        "": diffrax.ForwardMode(),  # A plain loop, the leanest without a gradient.
        "default adjoint": diffrax.RecursiveCheckpointAdjoint(),
        # More than any member's steps, so that the backward pass never repeats the forward one.
        "checkpointed": diffrax.RecursiveCheckpointAdjoint(4096),
        "backsolve": diffrax.BacksolveAdjoint(),
    }[candidate.adjoint]

    def member(y0: jax.Array, args: jax.Array, ts: jax.Array, tol: Any) -> tuple[Any, Any]:
        terms, solver = diffrax.ODETerm(whole_field(workload)), getattr(diffrax, name)()
        if name == "KenCarp4":
            terms = diffrax.MultiTerm(*map(diffrax.ODETerm, (workload.f_slow, workload.f_fast)))
            # The default chord iteration cannot take a matrix-free solver. Newton's corrects what
            # a short and loose linear solve leaves.
            gmres = lineax.GMRES(rtol=1e-2, atol=1e-3, restart=3)
            norm = optimistix.rms_norm
            newton = optimistix.Newton(10 * tol, 10 * tol, norm=norm, linear_solver=gmres)
            solver = diffrax.KenCarp4(root_finder=newton)
        solution = diffrax.diffeqsolve(
            *(terms, solver, ts[0], ts[-1], None, y0, args),
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(tol, tol, **gains),
            adjoint=adjoint,
            max_steps=100_000,
            throw=False,
        )
        return solution.ys, {"steps": solution.stats["num_steps"]}

    return member


def _etdrk4(workload: Workload, candidate: Candidate) -> Solver:
    """Cox and Matthews' method, for a diagonal f_fast and evenly spaced saves.

    The tolerance only sets the number of steps. The weights are Kassam and Trefethen's means over
    a circle, which avoid the cancellation near zero.
    """
    circle = np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)

    def member(y0: jax.Array, args: jax.Array, ts: jax.Array, tol: Any) -> tuple[Any, Any]:
        steps = jnp.ceil(tol**-0.25).astype(int)
        h = (ts[1] - ts[0]) / steps
        rate = h * workload.f_fast(ts[0], jnp.ones_like(y0), args)
        whole, half, z = jnp.exp(rate), jnp.exp(rate / 2), rate[..., None] + circle
        e = jnp.exp(z)
        cubics = (
            -4 - z + e * (4 - 3 * z + z * z),
            2 + z + e * (z - 2),
            e * (4 - z) - 4 - 3 * z - z * z,
        )
        q = h * ((jnp.exp(z / 2) - 1) / z).real.mean(-1)
        first, middle, last = (h * (one / z**3).real.mean(-1) for one in cubics)

        def step(_: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
            t, y = state
            at_y = workload.f_slow(t, y, args)
            a = half * y + q * at_y
            at_a = workload.f_slow(t + h / 2, a, args)
            at_b = workload.f_slow(t + h / 2, half * y + q * at_a, args)
            at_c = workload.f_slow(t + h, half * a + q * (2 * at_b - at_y), args)
            return t + h, whole * y + first * at_y + 2 * middle * (at_a + at_b) + last * at_c

        def to_next_save(y: jax.Array, t: jax.Array) -> tuple[Any, Any]:
            return (jax.lax.fori_loop(0, steps, step, (t, y))[1],) * 2

        ys = jax.lax.scan(to_next_save, y0, ts[:-1])[1]
        return jnp.concatenate([y0[None], ys]), {"steps": steps * len(ys)}

    return member


def _bdf(workload: Workload, atol_share: float) -> Solver:
    """SciPy's BDF on a compiled right-hand side, given the pattern of its Jacobian."""
    shape, field = workload.y0.shape[1:], whole_field(workload)
    rate = jax.jit(lambda t, y, args: field(t, y.reshape(shape), args).ravel())
    options = {"method": "BDF", "jac_sparsity": ring_pattern(*shape)}

    def solver(y0: Any, args: Any, ts: Any, tol: Any) -> tuple[Any, Any]:
        ts, ys = np.asarray(ts), np.full((len(y0), len(ts), *shape), np.nan)
        for k, (start, parameter) in enumerate(zip(np.asarray(y0), np.asarray(args), strict=True)):
            saves = solve_ivp(
                lambda t, y, parameter: np.asarray(rate(np.float64(t), y, parameter)),
                *(ts[[0, -1]], start.ravel()),
                **{"t_eval": ts, "args": (parameter,), "rtol": tol, "atol": atol_share * tol},
                **options,
            ).y.T
            ys[k, : len(saves)] = saves.reshape(-1, *shape)
        return ys, {}

    return solver


def _symbolic(name: str) -> list[Any]:
    """The two small workloads in heyoka's own expressions, which it needs."""
    import heyoka as hy

    (u, v, w), t, p = hy.make_vars("u", "v", "w"), hy.time, hy.par[0]
    if name == "brusselator":
        turnover = u * w - u * u * v
        return [(u, 1.0 - u - turnover), (v, turnover), (w, (3.5 - w) / p - u * w)]
    fast, slow = (u * u - 3.0 - hy.cos(p * t)) / (2.0 * u), (v * v - 2.0 - hy.cos(t)) / (2.0 * v)
    return [
        (u, -10.0 * fast - 8.1 * slow - p * hy.sin(p * t) / (2.0 * u)),
        (v, 0.9 * fast - slow - hy.sin(t) / (2.0 * v)),
    ]


def _heyoka(name: str, size: int) -> Solver:
    """heyoka's Taylor method, with a member in each SIMD lane. It compiles for each tolerance."""
    import heyoka as hy

    system = _symbolic(name)
    compiled = cache(
        lambda tol: hy.taylor_adaptive_batch(system, np.ones((len(system), size)), tol=tol)
    )

    def solver(y0: Any, args: Any, ts: Any, tol: Any) -> tuple[Any, Any]:
        integrator, y0, args, ts = compiled(float(tol)), *map(np.asarray, (y0, args, ts))
        grid, ys = np.repeat(ts[:, None], size, axis=1), np.empty((len(y0), len(ts), len(system)))
        for start in range(0, len(y0), size):
            members = np.minimum(np.arange(start, start + size), len(y0) - 1)
            integrator.set_time(float(ts[0]))
            integrator.state[:], integrator.pars[0] = y0[members].T, args[members]
            ys[members] = integrator.propagate_grid(grid)[-1].transpose(2, 0, 1)
        return ys, {}

    return solver
