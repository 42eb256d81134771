"""Choose the slow method, where the user has not."""

from mrijax._control.contract import Traits
from mrijax._slow.contract import SlowMethod
from mrijax._slow.equation import Equation
from mrijax._slow.mri.method import Tables
from mrijax._solve.assembly import Assembly
from mrijax._solve.levels import level


def choose_method(
    assembly: Assembly, traits: Traits, sub_cycles: bool
) -> tuple[Equation, SlowMethod]:
    """The equation as it is to be solved, and the method that takes its slow steps."""
    given = assembly.given
    equation, stepper, slow_cost = level(
        assembly,
        given.f_slow,
        given.f_fast,
        assembly.options.table,
        sub_cycles=sub_cycles,
        fast_error=traits.fast_error,
        embedding=traits.adaptive,
    )
    checks_end = traits.adaptive and not sub_cycles
    return equation, Tables(stepper, slow_cost, sub_cycles, checks_end)
