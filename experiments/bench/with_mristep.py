"""SUNDIALS MRIStep, through the C API that the sundials4py library exports.

Python callbacks would slow it many times over, so the right-hand sides are compiled by Numba.
Python runs only between saves.
"""

import ctypes
import math
from collections.abc import Callable
from contextlib import ExitStack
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
FAST_TOLERANCE_FACTORS = {None: 1.0, "fast tolerance / 10": 0.1, "fast tolerance * 10": 10.0}
MAX_STEPS = 100_000
ARK_NORMAL = 1

_sundials = ctypes.CDLL(sundials4py.__file__)
_array_of = ctypes.CFUNCTYPE(ctypes.POINTER(ctypes.c_double), ctypes.c_void_p)(
    ("N_VGetArrayPointer_Serial", _sundials)
)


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


def build(candidate: Candidate, workload: Workload, gradient: bool) -> Solver:
    """The ensemble solve, one member after another."""
    if gradient:
        raise ValueError("MRIStep has no gradient; benchmark it on the solution only.")
    name = workload.f_slow.__qualname__.partition(".")[0]
    slow, fast = (_compile(field) for field in FIELDS[name])

    def run(y0: Any, args: Any, ts: Any, tol: Any) -> tuple[np.ndarray, np.ndarray]:
        times = np.asarray(ts).tolist()
        with ExitStack() as cleanup:
            stepper = _Stepper(candidate, slow, fast, y0.shape[1], float(tol), cleanup)
            members = zip(np.asarray(y0), np.asarray(args), strict=True)
            ys, slow_evals = zip(*(stepper.solve(*pair, times) for pair in members), strict=True)
        return np.stack(ys), np.array(slow_evals)

    return run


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


def _create(name: str, *arguments: Any) -> ctypes.c_void_p:
    function = getattr(_sundials, name)
    function.restype = ctypes.c_void_p
    address = function(*arguments)
    if not address:
        raise RuntimeError(f"SUNDIALS' {name} returned a null pointer.")
    return ctypes.c_void_p(address)


class _Stepper:
    """MRIStep over an ERKStep fast solver, set up once and initialised anew for each member."""

    def __init__(
        self, candidate: Candidate, slow: Any, fast: Any, size: int, tol: float, cleanup: ExitStack
    ) -> None:
        self.slow, self.fast, self.parameter = slow.ctypes, fast.ctypes, ctypes.c_double()
        context, link, zero = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_double(0)
        _call("SUNContext_Create", 0, ctypes.byref(context))
        cleanup.callback(_sundials.SUNContext_Free, ctypes.byref(context))
        self.vector = _create("N_VNew_Serial", ctypes.c_int64(size), context)
        cleanup.callback(_sundials.N_VDestroy, self.vector)
        self.y = np.ctypeslib.as_array(_array_of(self.vector), (size,))
        self.y[:] = 1

        self.inner = _create("ERKStepCreate", self.fast, zero, self.vector, context)
        cleanup.callback(_sundials.ARKodeFree, ctypes.byref(self.inner))
        _call("ERKStepSetTableName", self.inner, BUTCHER_TABLES[str(candidate.fast_method)])
        _call("ARKodeCreateMRIStepInnerStepper", self.inner, ctypes.byref(link))
        cleanup.callback(_sundials.MRIStepInnerStepper_Free, ctypes.byref(link))

        self.outer = _create("MRIStepCreate", self.slow, None, zero, self.vector, link, context)
        cleanup.callback(_sundials.ARKodeFree, ctypes.byref(self.outer))
        table = _create("MRIStepCoupling_LoadTableByName", COUPLING_TABLES[str(candidate.method)])
        cleanup.callback(_sundials.MRIStepCoupling_Free, table)
        _call("MRIStepSetCoupling", self.outer, table)

        fast_tol = tol * FAST_TOLERANCE_FACTORS[candidate.variant]
        for memory, value in (self.outer, tol), (self.inner, fast_tol):
            _call("ARKodeSStolerances", memory, ctypes.c_double(value), ctypes.c_double(value))
            _call("ARKodeSetUserData", memory, ctypes.byref(self.parameter))
            _call("ARKodeSetMaxNumSteps", memory, ctypes.c_long(MAX_STEPS))
            # Steps end on the saves, so the upkeep of an interpolant would be wasted.
            _call("ARKodeSetInterpolantType", memory, -1)

    def solve(self, y0: np.ndarray, parameter: float, ts: list[float]) -> tuple[np.ndarray, int]:
        """One member's saves, NaN from a failure on, and its slow evaluations."""
        ys = np.full((len(ts), len(y0)), np.nan)
        ys[0] = self.y[:] = y0
        self.parameter.value, t = parameter, ctypes.c_double(ts[0])
        _call("ERKStepReInit", self.inner, self.fast, t, self.vector)
        _call("MRIStepReInit", self.outer, self.slow, None, t, self.vector)
        for i, end in enumerate(map(ctypes.c_double, ts[1:]), start=1):
            _call("ARKodeSetStopTime", self.outer, end)
            if (
                _sundials.ARKodeEvolve(self.outer, end, self.vector, ctypes.byref(t), ARK_NORMAL)
                < 0
            ):
                break
            ys[i] = self.y
        slow_evals = ctypes.c_long()
        _call("ARKodeGetNumRhsEvals", self.outer, -1, ctypes.byref(slow_evals))
        return ys, slow_evals.value
