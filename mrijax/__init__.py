"""Adaptive multirate integration of y' = f_slow + f_fast in JAX, batched and differentiable."""

from importlib import import_module
from types import ModuleType

from mrijax._control.adaptive_fast import Decoupled, HTol
from mrijax._control.contract import Attempt, Controller, Proposal
from mrijax._control.fish_reynolds import (
    PI,
    PID,
    PIDMR,
    PIMR,
    ConstantConstant,
    Gustafsson,
    I,
    LinearLinear,
)
from mrijax._control.fixed import FixedStep
from mrijax._ensemble.ensemble import ensemble
from mrijax._linear.newton import Newton
from mrijax._loop.status import Status
from mrijax._methods.catalogue import butcher_table, coupling_table, fast_method_names, method_names
from mrijax._methods.tables import ButcherTable, CouplingTable
from mrijax._solve.explain import explain
from mrijax._solve.records import EventHistory, History, Stats
from mrijax._solve.solution import Solution, SolveError
from mrijax._solve.solve import integrate, solve
from mrijax._solve.step import StepResult, step
from mrijax._solve.terms import IMEX, Event, Impulses, Multirate
from mrijax._solve.verified import solve_verified
from mrijax._structure.mark import slow

__version__ = "0.2.0"
__all__ = [
    "IMEX",
    "PI",
    "PID",
    "PIDMR",
    "PIMR",
    "Attempt",
    "ButcherTable",
    "ConstantConstant",
    "Controller",
    "CouplingTable",
    "Decoupled",
    "Event",
    "EventHistory",
    "FixedStep",
    "Gustafsson",
    "HTol",
    "History",
    "I",
    "Impulses",
    "LinearLinear",
    "Multirate",
    "Newton",
    "Proposal",
    "Solution",
    "SolveError",
    "Stats",
    "Status",
    "StepResult",
    "butcher_table",
    "coupling_table",
    "ensemble",
    "explain",
    "fast_method_names",
    "integrate",
    "method_names",
    "slow",
    "solve",
    "solve_verified",
    "step",
]


def __getattr__(name: str) -> ModuleType:
    # These load on first use, which keeps Optax and Matplotlib out of a plain import.
    if name in ("plot", "problems", "tuning"):
        return import_module(f"mrijax.{name}")
    raise AttributeError(f"module 'mrijax' has no attribute {name!r}")
