"""The demo's parts, at small sizes."""

import re

import pytest

from experiments import demo


def test_the_stiff_problem_meets_its_published_state(capsys):
    assert demo.stiff() < 1e-6
    assert "SUCCESS" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("build", "size", "rows"),
    [pytest.param(demo.hybrid, 1, 1, marks=pytest.mark.exhaustive), (demo.kpr_sweep, 2, 4)],
)
def test_the_report_has_small_errors_counts_and_a_speed(build, size, rows, capsys, monkeypatch):
    monkeypatch.setattr(demo, "TIMING_SECONDS", 0)
    speed = demo.report("small", build(size))
    printed = capsys.readouterr().out
    pattern = r"tolerance (\S+): median error (\S+), with (\d+) slow and (\d+) fast"
    found = [map(float, row) for row in re.findall(pattern, printed)]
    assert len(found) == rows
    for tolerance, error, slow, fast in found:
        # The tolerance is per step, and the hybrid's phase error adds up over hundreds of periods.
        assert 0 < error < 1000 * tolerance
        assert 0 < slow < fast
    assert f"{speed:,.0f} members per second" in printed


def test_the_figure_shows_slow_steps_above_fast_ones():
    states, steps = demo.plot_steps().axes
    slow, fast = (line.get_ydata() for line in steps.lines)
    assert len(states.lines) == 2
    assert (slow >= fast).all() and slow.mean() > 2 * fast.mean()
