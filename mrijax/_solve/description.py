"""Put the choices that were made for a solve into words, for `explain`."""

from mrijax._batching.notes import Remark
from mrijax._batching.report import WHY
from mrijax._fast.contract import FastTerm
from mrijax._fast.driver import FastMethod
from mrijax._linear.choice import LinearSolvers
from mrijax._slow.contract import SlowMethod
from mrijax._solve.assembly import Assembly


def describe_solve(assembly: Assembly, slow_part: str, method: SlowMethod) -> list[Remark]:
    """All that there is to say of a solve, but for its backend."""
    fast = [remark for remarks in assembly.remarks.values() for remark in remarks]
    return [Remark("slow part", slow_part), Remark("slow method", method.describe()), *fast]


def describe_fast_part(
    topic: str, term: FastTerm, method: FastMethod, solvers: LinearSolvers
) -> list[Remark]:
    """The structure of a term, the solvers on offer for it, and what holds them back."""
    remarks = [
        Remark(topic, _structure(term, solvers)),
        Remark("solvers", _solvers(method)),
        Remark("linear algebra", _linear_algebra(method)),
    ]
    return remarks + [Remark(WHY, reason) for reason in _obstacles(term, method, solvers)]


def describe_fallback(method: FastMethod) -> list[Remark]:
    """The solvers of a member that goes on as one function."""
    return [Remark("as one function", f"{_solvers(method)}; {_linear_algebra(method)}")]


def _structure(term: FastTerm, solvers: LinearSolvers) -> str:
    structure = solvers.structure
    facts = [
        f"moves {structure.moved.sum():,} of {structure.moved.size:,} entries",
        "linear" if structure.affine else "not known to be linear",
        _blocks(solvers.blocks.count, solvers.blocks.size),
    ]
    if not term.autonomous:
        facts.append("depends on t")
    if structure.switches:
        facts.append("may jump with y")
    return "; ".join(facts)


def _blocks(count: int, size: int) -> str:
    if size == 1:
        return "a diagonal Jacobian"
    if count == 1:
        return f"one block of {size:,}"
    return f"{count:,} independent blocks of up to {size:,}"


def _solvers(method: FastMethod) -> str:
    return ", ".join(solver.name for solver in method.solvers)


def _linear_algebra(method: FastMethod) -> str:
    if method.solvers[0].is_exact:
        return "the exponential of each block"
    # An implicit solver holds its linear solver itself, or through Newton's iteration.
    holders = [getattr(solver, "newton", solver) for solver in method.solvers]
    linear = [getattr(holder, "linear", None) for holder in holders]
    names = dict.fromkeys(one.description for one in linear if one is not None)
    return ", ".join(names) or "no linear solves"


def _obstacles(term: FastTerm, method: FastMethod, solvers: LinearSolvers) -> list[str]:
    structure = solvers.structure
    reasons = []
    if structure.unread:
        reasons.append(
            f"{structure.unread} cannot be followed entry by entry, so it counts as nonlinear "
            "and as coupling all that it reads"
        )
    if not term.differentiable:
        reasons.append("JAX has no forward derivative of the term, so Jacobians use differences")
    elif structure.affine and len(method.solvers) > 1:
        reasons.append(
            "the term is linear, but it is solved exactly only in small blocks and without "
            "`nonnegative`"
        )
    return reasons
