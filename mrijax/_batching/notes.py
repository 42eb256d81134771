"""Words that travel with a traced program, and say what the member primitive after them is for.

A note is a parameter of an identity, so it survives JAX's caches and transformations, and compiles
to nothing.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, jaxprs_in_params
from jax.extend.source_info_util import SourceInfo
from jax.interpreters import ad, batching, mlir

from mrijax._batching.parameters import MemberParams


class Remark(NamedTuple):
    """One line of a report."""

    topic: str
    text: str


class NotedCall(NamedTuple):
    """A call of the member primitive, its note, and the calls that it lies in, innermost first."""

    remarks: tuple[Remark, ...]
    params: MemberParams
    sources: list[SourceInfo]


def with_note(x: Array, remarks: Sequence[Remark]) -> Array:
    """`x`, which the next call of the member primitive must read, or the note may be dropped."""
    return _note.bind(x, remarks=tuple(remarks))


def is_member(equation: JaxprEqn) -> bool:
    """Whether it is a call of the member primitive."""
    return equation.primitive.name in ("mrijax_member", "mrijax_member_on_mesh")


def noted_calls(jaxpr: Jaxpr) -> Iterator[NotedCall]:
    """Each call that follows a note, in order and at any depth."""
    remarks = None
    for found, sources in _notes_and_members(jaxpr, []):
        if found.primitive is _note:
            remarks = found.params["remarks"]
        elif remarks is not None:
            yield NotedCall(remarks, cast(MemberParams, found.params), sources)
            remarks = None


def _notes_and_members(
    jaxpr: Jaxpr, callers: list[SourceInfo]
) -> Iterator[tuple[JaxprEqn, list[SourceInfo]]]:
    for equation in jaxpr.eqns:
        sources = [equation.source_info, *callers]
        if equation.primitive is _note or is_member(equation):
            yield equation, sources
        for inner in jaxprs_in_params(equation.params):
            yield from _notes_and_members(inner, sources)


_note = Primitive("mrijax_note")
_note.def_impl(lambda x, **_: x)
_note.def_abstract_eval(lambda x, **_: x)
ad.defjvp(_note, lambda tangent, x, **_: tangent)
batching.defvectorized(_note)
mlir.register_lowering(_note, lambda _, x, **__: [x])
