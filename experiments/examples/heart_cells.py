"""How do the beats of a population of heart cells change as they are paced?

Each cell is ten Tusscher and Panfilov's ventricular model, with conductances of its own. A stimulus
is an impulse. One event marks the end of each action potential, and another each peak of calcium.
Neither changes the state: the event history records what `save` gives at those moments.
"""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import mrijax
from experiments.models import heart_cell

CELL = heart_cell(members=1)
VOLTAGE = 0  # The places in the state of the voltage, in mV, and of the free calcium, in mM.
CALCIUM = 1
STIMULUS = 52.0  # In mV. The model's own start is a resting cell just after such a stimulus.
REPOLARISED = -73.0  # In mV: nine tenths of the way from the peak back to rest.
PERIOD = 1000.0  # In ms.
BEAT_ENDS = 0  # The indices of the two events.
CALCIUM_PEAKS = 1
EVENTS_PER_BEAT = 6  # Room in the event history. Calcium may peak more than once in a beat.


class Beats(NamedTuple):
    """Each has the shape (cells, beats), and is NaN for a beat with no such event."""

    length: np.ndarray  # In ms.
    calcium_peak: np.ndarray  # In micromoles per litre.


def stimulate(beat: Array, t: Array, y: Array, conductances: Array) -> Array:
    return y.at[VOLTAGE].add(STIMULUS)


def above_rest(t: Array, y: Array, conductances: Array) -> Array:
    return y[VOLTAGE] - REPOLARISED


def calcium_rate(t: Array, y: Array, conductances: Array) -> Array:
    return CELL.f(t, y, conductances)[CALCIUM]


def unchanged(t: Array, y: Array, conductances: Array) -> Array:
    return y


def observed(t: Array, y: Array, conductances: Array) -> dict[str, Array]:
    return {"voltage": y[VOLTAGE], "calcium": 1000 * y[CALCIUM]}


def simulate(conductances: np.ndarray, beats: int) -> mrijax.Solution:
    """Pace a cell for each row of conductances, and save its last beat."""
    last_beat = (beats - 1) * PERIOD + np.linspace(0, 500, 251)
    events = (
        mrijax.Event(above_rest, direction=-1, reset=unchanged),
        mrijax.Event(calcium_rate, direction=-1, reset=unchanged),
    )

    def run(own_conductances: Array) -> mrijax.Solution:
        return mrijax.integrate(
            CELL.f,
            CELL.y0[0],
            np.concatenate([[0], last_beat]),
            own_conductances,
            rtol=1e-5,
            atol=1e-9,
            impulses=mrijax.Impulses(PERIOD * np.arange(1, beats), stimulate),
            event=events,
            event_history=EVENTS_PER_BEAT * beats,
            save=observed,
        )

    solutions = mrijax.ensemble(run)(jnp.asarray(conductances))
    solutions.raise_for_status()
    if solutions.stats.events.max() > EVENTS_PER_BEAT * beats:
        raise RuntimeError("Some events were not recorded. Raise EVENTS_PER_BEAT.")
    return solutions


def measure(solutions: mrijax.Solution, beats: int) -> Beats:
    """Sort the recorded events into beats."""
    history = jax.device_get(solutions.event_history)
    cells = len(history.t)

    def largest_in_each_beat(index: int, values: np.ndarray) -> np.ndarray:
        cell, place = np.nonzero(history.index == index)
        beat = (history.t[cell, place] // PERIOD).astype(int)
        table = np.full((cells, beats), np.nan)
        np.fmax.at(table, (cell, beat), values[cell, place])
        return table

    return Beats(
        length=largest_in_each_beat(BEAT_ENDS, history.t % PERIOD),
        calcium_peak=largest_in_each_beat(CALCIUM_PEAKS, history.y["calcium"]),
    )


def draw(solutions: mrijax.Solution, beats: Beats) -> Figure:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    trace, length, calcium = figure.subplots(1, 3)
    style = {"color": "C0", "alpha": 0.35, "linewidth": 0.8}
    ts = solutions.ts[0, 1:]
    trace.plot(ts - ts[0], solutions.ys["voltage"][:, 1:].T, **style)
    trace.set(xlabel="time in the last beat (ms)", ylabel="voltage (mV)")
    numbers = 1 + np.arange(beats.length.shape[1])
    length.plot(numbers, beats.length.T, **style)
    length.set(xlabel="beat", ylabel="length of the action potential (ms)")
    calcium.plot(numbers, beats.calcium_peak.T, **style)
    calcium.set(xlabel="beat", ylabel="peak of calcium (µM)")
    return figure


def main(cells: int = 64, beats: int = 50) -> None:
    solutions = simulate(heart_cell(members=cells).args, beats)
    measured = measure(solutions, beats)
    print(solutions)
    print("beat   median length (ms)   median peak of calcium (µM)")
    for beat in range(beats):
        length = np.nanmedian(measured.length[:, beat])
        peak = np.nanmedian(measured.calcium_peak[:, beat])
        print(f"{beat + 1:4}   {length:18.1f}   {peak:27.3f}")
    Path("results").mkdir(exist_ok=True)
    draw(solutions, measured).savefig("results/heart_cells.png")
    print("Saved results/heart_cells.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
