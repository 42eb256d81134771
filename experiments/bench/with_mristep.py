"""SUNDIALS MRIStep, through the C API that the sundials4py library exports.

Python callbacks would slow it many times over, so Numba compiles the right-hand sides and the
loop over members and saves.
"""

import ctypes
import math
from collections.abc import Callable
from contextlib import ExitStack
from ctypes import c_double, c_int, c_void_p
from functools import cache
from typing import Any

import numba
import numpy as np
import sundials4py

from experiments.bench.candidate import Candidate, Solver
from experiments.workloads import Workload

COUPLING_TABLES = {
    "ERK45a": b"ARKODE_MRI_GARK_ERK45a",
    "MERK43": b"ARKODE_MERK43",
    "MERK54": b"ARKODE_MERK54",
}
BUTCHER_TABLES = {
    "Bogacki-Shampine": b"ARKODE_BOGACKI_SHAMPINE_4_2_3",
    "Sofroniou-Spaletta": b"ARKODE_SOFRONIOU_SPALETTA_5_3_4",
    "Tsitouras": b"ARKODE_TSITOURAS_7_4_5",
    "Dormand-Prince": b"ARKODE_DORMAND_PRINCE_7_4_5",
    "Verner": b"ARKODE_VERNER_9_5_6",
}
MAX_STEPS = 100_000
ARK_NORMAL = 1

_sundials = ctypes.CDLL(sundials4py.__file__)


def _function(name: str, result: Any, *arguments: Any) -> Any:
    return ctypes.CFUNCTYPE(result, *arguments)((name, _sundials))


_array_of = _function("N_VGetArrayPointer_Serial", ctypes.POINTER(c_double), c_void_p)
_restart_fast = _function("ERKStepReInit", c_int, c_void_p, c_void_p, c_double, c_void_p)
_restart_slow = _function("MRIStepReInit", c_int, c_void_p, c_void_p, c_void_p, c_double, c_void_p)
_stop_at = _function("ARKodeSetStopTime", c_int, c_void_p, c_double)
_evolve = _function("ARKodeEvolve", c_int, c_void_p, c_double, c_void_p, c_void_p, c_int)
_count_evals = _function("ARKodeGetNumRhsEvals", c_int, c_void_p, c_int, c_void_p)


def _brusselator_slow(t: float, y: Any, rate: Any, epsilon: float) -> None:
    u, v, w = y[0], y[1], y[2]
    rate[0], rate[1], rate[2] = 1 - (w + 1) * u + u * u * v, u * w - u * u * v, -u * w


def _brusselator_fast(t: float, y: Any, rate: Any, epsilon: float) -> None:
    rate[0], rate[1], rate[2] = 0.0, 0.0, (3.5 - y[2]) / epsilon


def _kpr_slow(t: float, y: Any, rate: Any, beta: float) -> None:
    u, v = y[0], y[1]
    fast, slow = (u * u - 3 - math.cos(beta * t)) / (2 * u), (v * v - 2 - math.cos(t)) / (2 * v)
    rate[0], rate[1] = 0.0, 0.9 * fast - slow - math.sin(t) / (2 * v)


def _kpr_fast(t: float, y: Any, rate: Any, beta: float) -> None:
    u, v = y[0], y[1]
    fast, slow = (u * u - 3 - math.cos(beta * t)) / (2 * u), (v * v - 2 - math.cos(t)) / (2 * v)
    rate[0], rate[1] = -10 * fast - 8.1 * slow - beta * math.sin(beta * t) / (2 * u), 0.0


FIELDS = {"brusselator": (_brusselator_slow, _brusselator_fast), "kpr": (_kpr_slow, _kpr_fast)}


def build(candidate: Candidate, workload: Workload) -> Solver:
    """The ensemble solve, one member after another. Like JAX, it compiles at the first call."""
    if candidate.gradient:
        raise ValueError("MRIStep has no gradient; benchmark it on the solution only.")
    fields = FIELDS[workload.f_slow.__qualname__.partition(".")[0]]

    def run(y0: Any, args: Any, ts: Any, tol: Any) -> tuple[np.ndarray, np.ndarray]:
        slow, fast = (_compile(field).address for field in fields)
        parameter = np.zeros(1)
        with ExitStack() as cleanup:
            handles = _set_up(candidate.options, slow, fast, y0.shape[1], tol, parameter, cleanup)
            return _solve_all(*handles, slow, fast, parameter, *map(np.array, (y0, args, ts)))

    return run


@cache
def _compile(field: Callable[..., None]) -> Any:
    inner = numba.njit(field, inline="always", error_model="numpy")

    def callback(t: float, y: Any, rate: Any, user_data: Any) -> int:
        inner(t, _array_of(y), _array_of(rate), user_data[0])
        return 0

    signature = "intc(float64, voidptr, voidptr, CPointer(float64))"
    return numba.cfunc(signature, error_model="numpy")(callback)


def _call(name: str, *arguments: Any) -> None:
    flag = getattr(_sundials, name)(*arguments)
    if flag < 0:
        raise RuntimeError(f"SUNDIALS' {name} failed with flag {flag}.")


def _create(name: str, *arguments: Any) -> c_void_p:
    function = getattr(_sundials, name)
    function.restype = c_void_p
    address = function(*arguments)
    if not address:
        raise RuntimeError(f"SUNDIALS' {name} returned a null pointer.")
    return c_void_p(address)


def _set_up(
    options: dict[str, Any],
    slow: int,
    fast: int,
    size: int,
    tol: float,
    parameter: np.ndarray,
    cleanup: ExitStack,
) -> tuple[Any, Any, Any]:
    """The addresses of MRIStep, of its ERKStep fast solver and of their state vector."""
    context, link, zero = c_void_p(), c_void_p(), c_double(0)
    _call("SUNContext_Create", 0, ctypes.byref(context))
    cleanup.callback(_sundials.SUNContext_Free, ctypes.byref(context))
    vector = _create("N_VNew_Serial", ctypes.c_int64(size), context)
    cleanup.callback(_sundials.N_VDestroy, vector)
    np.ctypeslib.as_array(_array_of(vector), (size,))[:] = 1

    inner = _create("ERKStepCreate", c_void_p(fast), zero, vector, context)
    cleanup.callback(_sundials.ARKodeFree, ctypes.byref(inner))
    _call("ERKStepSetTableName", inner, BUTCHER_TABLES[options["fast_method"]])
    _call("ARKodeCreateMRIStepInnerStepper", inner, ctypes.byref(link))
    cleanup.callback(_sundials.MRIStepInnerStepper_Free, ctypes.byref(link))

    outer = _create("MRIStepCreate", c_void_p(slow), None, zero, vector, link, context)
    cleanup.callback(_sundials.ARKodeFree, ctypes.byref(outer))
    table = _create("MRIStepCoupling_LoadTableByName", COUPLING_TABLES[options["method"]])
    cleanup.callback(_sundials.MRIStepCoupling_Free, table)
    _call("MRIStepSetCoupling", outer, table)

    for memory, value in (outer, tol), (inner, tol * options["fast_tolerance"]):
        _call("ARKodeSStolerances", memory, c_double(value), c_double(value))
        _call("ARKodeSetUserData", memory, c_void_p(parameter.ctypes.data))
        _call("ARKodeSetMaxNumSteps", memory, ctypes.c_long(MAX_STEPS))
        # Steps end on the saves, so the upkeep of an interpolant would be wasted.
        _call("ARKodeSetInterpolantType", memory, -1)
    return outer.value, inner.value, vector.value


@numba.njit
def _solve_all(
    outer: int,
    inner: int,
    vector: int,
    slow: int,
    fast: int,
    parameter: np.ndarray,
    y0: np.ndarray,
    args: np.ndarray,
    ts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Every member's saves, NaN from a failure on, and its slow evaluations."""
    members, size = y0.shape
    ys, slow_evals = np.full((members, len(ts), size), np.nan), np.zeros(members, np.int64)
    y, reached = _array_of(vector), np.zeros(1)
    for k in range(members):
        parameter[0] = args[k]
        for j in range(size):
            ys[k, 0, j] = y[j] = y0[k, j]
        if _restart_fast(inner, fast, ts[0], vector) or _restart_slow(
            outer, slow, 0, ts[0], vector
        ):
            continue
        for i in range(1, len(ts)):
            _stop_at(outer, ts[i])
            if _evolve(outer, ts[i], vector, reached.ctypes.data, ARK_NORMAL) < 0:
                break
            for j in range(size):
                ys[k, i, j] = y[j]
        _count_evals(outer, -1, slow_evals[k:].ctypes.data)
    return ys, slow_evals
