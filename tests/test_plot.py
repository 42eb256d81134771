"""The charts hold the numbers that they were given. Most draw a `Solution` written out here."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import mrijax
from mrijax import Status, plot

TS = np.array([0.0, 1.0, 2.0])


@pytest.fixture
def ax():
    return Figure().subplots()


def written(ys, status=Status.SUCCESS, t_final=2.0, ts=TS):
    stats = mrijax.Stats(*np.zeros(len(mrijax.Stats._fields), int))
    fired = 0 if status == Status.EVENT else -1
    fields = {"t_final": t_final, "code": status.value, "event_index": fired}
    solution = mrijax.Solution(ts=ts, ys=ys, y_final=None, stats=stats, **fields)
    return jax.tree.map(np.asarray, solution)


def batch(*members):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


def drawn(ax):
    ax.figure.draw_without_rendering()
    return {line.get_label(): list(line.get_ydata()) for line in ax.lines}


def test_a_solution_has_a_labelled_line_for_each_real_entry(ax):
    ys = {"x": np.array([[1.0, 4], [2, 5], [3, 6]]), "z": np.array([1j, 1, -1j])}
    assert plot.solution(written(ys), ax) is ax
    expected = {"x[0]": [1, 2, 3], "x[1]": [4, 5, 6], "Re z": [0, 1, 0], "Im z": [1, 0, -1]}
    assert drawn(ax) == expected


def test_a_member_and_a_quantity_can_be_chosen(ax):
    results = batch(written(TS), written(TS + 1))
    plot.solution(results, ax, member=1, quantity=lambda y: {"square": y * y})
    assert drawn(ax) == {"square": [1, 4, 9]}


@pytest.mark.parametrize("status", [Status.EVENT, Status.MAX_STEPS])
def test_an_early_end_is_marked_and_nothing_is_drawn_after_it(ax, status):
    result = written(np.array([1.0, 2.0, np.nan]), status, t_final=1.5)
    curve, mark = plot.solution(result, ax, quantity=lambda y: y > 1).lines
    np.testing.assert_array_equal(curve.get_ydata(), [0, 1, np.nan])
    assert (mark.get_label(), mark.get_xdata()[0]) == (status.name, 1.5)


def test_a_large_state_gets_no_legend(ax):
    plot.solution(written(np.ones((3, 40))), ax)
    assert len(ax.lines) == 40 and ax.get_legend() is None


def test_steps_show_the_sizes_of_a_real_solve_and_own_up_to_a_short_history():
    def run(end):
        controller, ts = mrijax.FixedStep(0.25, 5), jnp.stack([0.0, end])
        return mrijax.solve(decay, decay, 1.0, ts, controller=controller, history=6)

    def decay(t, y, args):
        return -y

    results = jax.vmap(run)(jnp.array([1.0, -2.0]))
    whole, cut = (plot.steps(results, Figure().subplots(), member=i) for i in range(2))
    assert drawn(whole) == {"slow step H": [0.25] * 5, "fast step h": [0.05] * 5}
    np.testing.assert_allclose(whole.lines[0].get_xdata(), [0, 0.25, 0.5, 0.75, 1])
    assert list(drawn(cut)) == ["slow step H (first 6 of 8)", "fast step h (first 6 of 8)"]
    np.testing.assert_allclose(cut.lines[0].get_xdata(), -0.25 * np.arange(7))


def test_spread_is_the_median_in_a_band_of_quantiles(ax):
    results = batch(*(written(k * TS) for k in (0, 1, 2, 3, 14)))
    plot.spread(batch(results), ax, coverage=0.5)
    assert drawn(ax) == {"y": [0, 2, 4]}
    corners = {tuple(corner) for corner in ax.collections[0].get_paths()[0].vertices}
    assert corners == {(0, 0), (1, 1), (1, 3), (2, 2), (2, 6)}


def test_spread_counts_members_only_where_they_arrived(ax):
    nan = np.nan
    rows = [1.0, 5.0, nan], [3.0, nan, nan]
    plot.spread(batch(*(written(np.array(row), Status.NOT_FINITE) for row in rows)), ax)
    assert drawn(ax) == {"y": [2, 5]}
    assert "2 ended early" in ax.get_legend().get_title().get_text()


def test_spread_of_members_that_never_started_is_empty(ax):
    assert drawn(plot.spread(batch(written(TS * np.nan, Status.BAD_START)), ax)) == {"y": []}


def test_work_precision_has_a_line_for_each_solver_on_log_scales(ax):
    plot.work_precision({"a": ([1e-2, 1e-4], [10, 30]), "b": ([1e-3], [7])}, ax, work="seconds")
    assert drawn(ax) == {"a": [10, 30], "b": [7]}
    assert list(ax.lines[0].get_xdata()) == [1e-2, 1e-4]
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel()) == ("log", "log", "seconds")


def test_without_axes_a_new_figure_is_made():
    pyplot.switch_backend("agg")
    first, second = plot.solution(written(TS)), plot.solution(written(TS))
    assert first.figure is not second.figure
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: plot.solution(batch(written(TS))), "Give `member`"),
        (lambda: plot.solution(written(TS), member=0), "Leave out `member`"),
        (lambda: plot.solution(TS), "Pass the `Solution`"),
        (lambda: plot.steps(written(TS)), "history=1000"),
        (lambda: plot.spread(written(TS)), "must be a batch"),
        (lambda: plot.spread(batch(written(TS), written(TS, ts=2 * TS))), "the same `ts`"),
        (lambda: plot.spread(batch(written(TS)), coverage=90), "from 0 to 1"),
        (lambda: plot.work_precision({"a": ([1, 2], [3])}), "vectors of one length"),
    ],
)
def test_bad_input_names_the_remedy(call, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        call()


def test_without_matplotlib_the_error_names_the_extra():
    code = (
        "import sys; sys.modules['matplotlib'] = None; import mrijax; "
        "mrijax.plot.work_precision({})"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert "pip install 'mrijax[plot]'" in run.stderr.splitlines()[-1]
