"""The demo's parts, at small sizes."""

import re

import pytest

from experiments import demo


# The tolerance is per step, and the phase error of the oscillators adds up over a hundred periods.
@pytest.mark.parametrize(
    ("name", "bound"), [("one_function", 1e-7), ("marked", 1e-4), ("split", 1e-5)]
)
@pytest.mark.quick("one_function-1e-07")
def test_a_report_has_a_small_error_counts_and_a_speed(name, bound, capsys, monkeypatch):
    monkeypatch.setattr(demo, "TIMING_SECONDS", 0)
    assert 0 < demo.report(getattr(demo, name)(members=2)) < bound
    printed = capsys.readouterr().out.replace(",", "")
    slow, fast = map(int, re.search(r"(\d+) slow and (\d+) fast", printed).groups())
    assert 5 * slow < fast
    assert re.search(r"2 members at \d+ a second", printed)
    assert "backend:" in printed


@pytest.mark.exhaustive
def test_the_figure_shows_slow_steps_above_fast_ones():
    states, steps = demo.plot_steps().axes
    slow, fast = (line.get_ydata() for line in steps.lines)
    assert len(states.lines) == 2
    assert (slow >= fast).all() and slow.mean() > 2 * fast.mean()
