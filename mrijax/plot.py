"""Matplotlib charts of solutions. They need the `plot` extra.

Each function draws on the axes given, or on a new figure, and returns the axes.

Examples:
    >>> run = lambda k: mrijax.solve(lambda t, y, _: -y, lambda t, y, k: -k * y, 1.0, [0, 1], k)
    >>> axes = mrijax.plot.spread(mrijax.ensemble(run)(jnp.array([2.0, 20.0, 200.0])))
    >>> axes.get_xlabel()
    't'
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from mrijax import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["solution", "spread", "steps", "work_precision"]

# A function from one state to what is drawn in its place. Both are the user's own pytrees.
Quantity: TypeAlias = Callable[[Any], Any]

# Matplotlib has ten colours by default, so a longer legend could not tell its curves apart.
_LONGEST_LEGEND = 10


def solution(
    result: Solution,
    ax: Axes | None = None,
    *,
    member: int | tuple[int, ...] | None = None,
    quantity: Quantity | None = None,
) -> Axes:
    """Each entry of the state over time; a complex one as its two parts.

    A dotted line, labelled with the status, marks where a solve ended early.

    Args:
        result: A solve, with enough save times to draw.
        ax: The axes to draw on.
        member: Which member to draw, if `result` is a batch.
        quantity: What to draw in place of the state: a JAX function from one state to an array or
            a pytree. The keys of a dict become the labels.
    """
    result = _one_member(result, member)
    curves = _curves(result, quantity)
    ax = _axes(ax)
    for label, values in curves.items():
        ax.plot(result.ts, values, label=label if len(curves) <= _LONGEST_LEGEND else None)
    if not result.success or result.event_index >= 0:
        ax.axvline(float(result.t_final), color="black", linestyle=":", label=str(result.status))
    return _finish(ax, xlabel="t")


def steps(
    result: Solution, ax: Axes | None = None, *, member: int | tuple[int, ...] | None = None
) -> Axes:
    """The slow step H and the fast step h over time, on a log scale.

    Args:
        result: A solve that was given `history=n`. The legend says if it took more steps than n.
        ax: The axes to draw on.
        member: Which member to draw, if `result` is a batch.
    """
    result = _one_member(result, member)
    history = result.history
    if history is None:
        raise ValueError("`result` has no history of its steps. Pass `history=1000` to `solve`.")
    ax = _axes(ax)
    taken = int(result.stats.steps)
    shown = min(taken, len(history.t))
    note = f" (first {shown:,} of {taken:,})" if shown < taken else ""
    edges = np.append(result.ts[0], history.t[:shown])
    for label, sizes in (("slow step H", history.H), ("fast step h", history.h)):
        # Each size is drawn back to the edge before it, so the first edge needs one too.
        heights = np.append(sizes[0], sizes[:shown])
        ax.step(edges, heights, where="pre", label=label + note)
    return _finish(ax, xlabel="t", ylabel="step size", yscale="log")


def spread(
    results: Solution,
    ax: Axes | None = None,
    *,
    quantity: Quantity | None = None,
    coverage: float = 0.9,
) -> Axes:
    """The median over an ensemble's members, in a band that holds most of them.

    A member counts at the times that it reached. The legend says how many ended early.

    Args:
        results: A batch, with any number of batch axes, whose members share their save times.
        ax: The axes to draw on.
        quantity: As in `solution`.
        coverage: The share of members inside the band, from 0 to 1.
    """
    if not 0 <= coverage <= 1:
        raise ValueError(f"`coverage` must be from 0 to 1, such as 0.9, but is {coverage}.")
    results = _on_host(results)
    if not results.code.ndim or not results.code.size:
        raise ValueError("`results` must be a batch with members. For one, use `plot.solution`.")
    ts = results.ts.reshape(results.code.size, -1)
    if not (ts == ts[0]).all():
        raise ValueError(
            "The members of `results` have different save times, so they have no spread at one "
            "time. Give them the same `ts`, or draw each with `plot.solution`."
        )
    curves = _curves(results, quantity)
    ax = _axes(ax)
    levels = [(1 - coverage) / 2, 0.5, (1 + coverage) / 2]
    for label, values in curves.items():
        values = values.reshape(ts.shape)
        reached = ~np.isnan(values).all(axis=0)
        times = ts[0, reached]
        low, median, high = np.full((3, len(times)), np.nan)
        if reached.any():
            low, median, high = np.nanquantile(values[:, reached], levels, axis=0)
        (line,) = ax.plot(times, median, label=label if len(curves) <= _LONGEST_LEGEND else None)
        ax.fill_between(times, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    early = np.sum(~results.success | (results.event_index >= 0))
    title = f"median and {coverage:.0%} of {len(ts):,} members"
    if early:
        title += f"\n{early:,} ended early"
    return _finish(ax, legend_title=title, xlabel="t")


def work_precision(
    runs: Mapping[str, tuple[ArrayLike, ArrayLike]],
    ax: Axes | None = None,
    *,
    work: str = "slow evaluations",
) -> Axes:
    """Work against achieved error on log scales, with a line for each solver.

    Args:
        runs: For each label, the errors and the work of its runs, both of shape (n,). A run with
            an error of NaN leaves a gap.
        ax: The axes to draw on.
        work: What the work measures, for the axis label.

    Examples:
        >>> runs = {"ERK45a": ([1e-3, 1e-6], [80, 400]), "MERK43": ([2e-3, 1e-6], [90, 420])}
        >>> len(work_precision(runs).lines)
        2
    """
    for label, run in runs.items():
        shapes = [np.shape(values) for values in run]
        if len(shapes) != 2 or shapes[0] != shapes[1] or len(shapes[0]) != 1:
            raise ValueError(
                f"`runs[{label!r}]` must be a pair (errors, work) of vectors of one length, "
                f"but has shapes {shapes}."
            )
    ax = _axes(ax)
    for label, (errors, amounts) in runs.items():
        ax.plot(errors, amounts, marker="o", label=label)
    return _finish(ax, xlabel="error", ylabel=work, xscale="log", yscale="log")


def _axes(given: Axes | None) -> Axes:
    if given is not None:
        return given
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "mrijax.plot needs Matplotlib. Install the `plot` extra: pip install 'mrijax[plot]'"
        ) from error
    _, ax = pyplot.subplots(layout="constrained")
    return ax


def _finish(ax: Axes, legend_title: str | None = None, **properties: str) -> Axes:
    ax.set(**properties)
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        ax.legend(title=legend_title)
    elif legend_title:
        ax.set_title(legend_title)
    return ax


def _on_host(result: Solution) -> Solution:
    if not isinstance(result, Solution):
        raise TypeError(f"Pass the `Solution` of a solve, not a {type(result).__name__}.")
    return jax.device_get(result)


def _one_member(result: Solution, member: int | tuple[int, ...] | None) -> Solution:
    on_host = _on_host(result)
    shape = on_host.code.shape
    if np.size(() if member is None else member) != len(shape):
        remedy = "Give `member` an index for each axis" if shape else "Leave out `member`"
        raise ValueError(f"`member` is {member}, but `result` has batch shape {shape}. {remedy}.")
    return jax.tree.map(lambda leaf: leaf[member], on_host) if shape else on_host


def _curves(result: Solution, quantity: Quantity | None) -> dict[str, np.ndarray]:
    """Every real entry by its label, each with the shape of `result.ts`."""
    ys = result.ys
    shape = result.ts.shape
    # A quantity such as `y > 0` would turn the NaN of a save not reached into a number.
    missed = np.isnan(jax.tree.leaves(ys)[0].reshape(*shape, -1)).any(axis=-1)
    if quantity is not None:
        for _ in shape:
            quantity = jax.vmap(quantity)
        ys = quantity(ys)
    curves: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(ys):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not name:
            name = "quantity" if quantity else "y"
        elif name[0].isdigit():
            name = f"y.{name}"
        leaf = np.asarray(leaf)
        for index in np.ndindex(leaf.shape[len(shape) :]):
            label = f"{name}{list(index)}" if index else name
            values = leaf[..., *index]
            if np.iscomplexobj(values):
                curves |= {f"Re {label}": values.real, f"Im {label}": values.imag}
            else:
                curves[label] = values
    return {label: np.where(missed, np.nan, values) for label, values in curves.items()}
