"""The paper's six result figures, each with the paper's values beside ours."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import ScalarFormatter

from experiments.paper import published
from experiments.paper.brusselator import HISTORY_TOLERANCE
from experiments.paper.published import Means
from experiments.paper.tables import Row

OURS = "#0072B2"
THEIRS = "#999999"
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")
SLOW_EVALS_PER_STEP = 5  # Of ERK45a.
LABELS = {
    "error": "Mean Error Deviation, log₁₀(error / tol)",
    "slow": "Mean Slow Cost Deviation",
    "fast": "Mean Fast Cost Deviation",
}


def mean_bars(
    subject: str,
    fields: Sequence[str],
    ours: dict[str, Means],
    theirs: dict[str, Means],
    cases: int,
) -> Figure:
    """One panel of paired bars for each of `fields`, with a row per controller or strategy."""
    figure = Figure(figsize=(3 + 3.5 * len(fields), 1.5 + 0.45 * len(ours)), layout="constrained")
    panels = figure.subplots(1, len(fields), sharey=True, squeeze=False)[0]
    sides = {f"mrijax, {cases} cases": (ours, OURS, -0.2), "paper, 72 cases": (theirs, THEIRS, 0.2)}
    for axes, field in zip(panels, fields, strict=True):
        for label, (means, colour, shift) in sides.items():
            values = [getattr(means[name], field) for name in ours]
            bars = axes.barh(np.arange(len(ours)) + shift, values, 0.4, color=colour, label=label)
            notes = [
                f"{value:.2f}" + (f" ({means[name].failed} failed)" if means[name].failed else "")
                for name, value in zip(ours, values, strict=True)
            ]
            axes.bar_label(bars, notes, padding=2, fontsize=8)
        _scale_bars(axes, field)
    panels[0].set_yticks(range(len(ours)), list(ours))
    panels[0].set_ylabel(subject)
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _scale_bars(axes: Axes, field: str) -> None:
    axes.set_xlabel(LABELS[field])
    low, high = axes.dataLim.intervalx
    if field == "error":
        axes.set_xlim(low - 0.2 * (high - low), high + 0.2 * (high - low) * (high > 0))
        axes.axvline(0, color="black", linewidth=0.8)
    elif high > 50:
        axes.set(xscale="log", xlim=(1, high * 8))
        axes.xaxis.set_major_formatter(ScalarFormatter())
    else:
        axes.set_xlim(0, high * 1.2)


def step_sizes(steps: Sequence[Row]) -> Figure:
    """H and h against time on Brusselator1D, a panel per controller."""
    figure = Figure(figsize=(9, 6), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    column = published.BRUSSELATOR_TOLERANCES.index(HISTORY_TOLERANCE)
    for axes, (name, counts) in zip(panels, published.BRUSSELATOR_SLOW_EVALS.items(), strict=True):
        t, H, M = (np.array([s[key] for s in steps if s["controller"] == name]) for key in "tHM")
        axes.semilogy(t, H, color=COLOURS[0], linewidth=2, label="slow step H")
        axes.semilogy(t, H / M, color=COLOURS[1], linewidth=1, label="fast step h")
        mean_step = 2.0 / (counts[column] / SLOW_EVALS_PER_STEP)
        axes.axhline(mean_step, color="black", linestyle=":", label="paper: interval / attempts")
        axes.axvspan(*published.BRUSSELATOR_STIFF_PERIOD, color="0.9", label="paper: stiff period")
        axes.set(title=name, xlabel="t", ylabel=f"Step size at tol = {HISTORY_TOLERANCE:g}")
        axes.label_outer()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def tolerance_sweep(costs: Sequence[Row]) -> Figure:
    """Error Deviation and both costs against the tolerance on Brusselator1D."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    error, slow, fast = figure.subplots(1, 3, sharex=True)
    error.axhspan(*published.BRUSSELATOR_ERROR_DEVIATIONS, color="0.9")
    legend: list[Line2D | Patch] = []
    for colour, name in zip(COLOURS, published.BRUSSELATOR_SLOW_EVALS, strict=True):
        done = [run for run in costs if run["controller"] == name and not run["failed"]]
        failed = sum(run["failed"] for run in costs if run["controller"] == name)
        tols = np.array([run["tol"] for run in done])
        deviations = np.log10(np.array([run["error"] for run in done]) / tols)
        label = name + (f" ({failed} failed)" if failed else "")
        legend += error.semilogx(tols, deviations, ".-", color=colour, label=label)
        for axes, column, theirs in (
            (slow, "slow_evals", published.BRUSSELATOR_SLOW_EVALS),
            (fast, "fast_evals", published.BRUSSELATOR_FAST_EVALS),
        ):
            axes.loglog(tols, [run[column] for run in done], ".-", color=colour, linewidth=1)
            axes.loglog(published.BRUSSELATOR_TOLERANCES, theirs[name], "o", c=colour, mfc="none")
    error.set(xlabel="tol", ylabel="Error Deviation", ylim=(-4.5, 0))
    slow.set(xlabel="tol", ylabel="Slow evaluations")
    fast.set(xlabel="tol", ylabel="Fast evaluations")
    legend.append(Line2D([], [], ls="", marker="o", c="black", mfc="none", label="paper's counts"))
    legend.append(Patch(color="0.9", label="paper's range"))
    figure.legend(handles=legend, loc="outside upper center", ncols=6)
    return figure
