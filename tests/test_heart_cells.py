"""The example of paced heart cells, at a small size, against SciPy."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from experiments.examples import heart_cells
from experiments.models import heart_cell


def beats_by_scipy(conductances, beats):
    f = jax.jit(lambda t, y: heart_cells.CELL.f(t, y, conductances))

    def repolarised(t, y):
        return y[0] - heart_cells.REPOLARISED

    repolarised.direction = -1
    y = np.array(heart_cells.CELL.y0[0])
    ts = np.linspace(0, heart_cells.PERIOD, 20_001)
    for _ in range(beats):
        beat = solve_ivp(f, ts[[0, -1]], y, "LSODA", ts, rtol=1e-8, atol=1e-11, events=repolarised)
        yield beat.t_events[0][0], 1000 * beat.y[1].max()
        y = beat.y[:, -1] + heart_cells.STIMULUS * np.eye(19)[0]


@pytest.mark.exhaustive
def test_each_beat_has_the_length_and_the_calcium_peak_that_scipy_finds():
    conductances = heart_cell(members=2).args
    solutions = heart_cells.simulate(conductances, beats=3)
    beats = heart_cells.measure(solutions, beats=3)
    lengths, peaks = np.transpose(list(beats_by_scipy(conductances[1], beats=3)))
    np.testing.assert_allclose(beats.length[1], lengths, rtol=1e-3)
    np.testing.assert_allclose(beats.calcium_peak[1], peaks, rtol=1e-3)
    heart_cells.draw(solutions, beats).draw_without_rendering()
