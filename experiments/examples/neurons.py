"""How soon does a population of bursting neurons excite itself into a runaway?

Each Hindmarsh-Rose neuron spikes quickly, and keeps a smooth trace of its activity. A dense network
slowly turns the traces into excitation. A member stops when the mean excitation reaches a limit.
"""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import mrijax

TRACE_TIME = 50.0
EXCITATION_TIME = 100.0
RUNAWAY = 2.0


class Network(NamedTuple):
    weights: Array  # (neurons, neurons)
    currents: Array  # (neurons,)
    coupling: Array


def spiking(t: Array, y: Array, network: Network) -> Array:
    voltage, recovery, adaptation, trace, excitation = y
    current = network.currents + excitation - adaptation
    rates = [
        recovery - voltage**3 + 3 * voltage**2 + current,
        1 - 5 * voltage**2 - recovery,
        0.005 * (4 * (voltage + 1.6) - adaptation),
        (jax.nn.sigmoid(4 * voltage) - trace) / TRACE_TIME,
        jnp.zeros_like(excitation),
    ]
    return jnp.stack(rates)


def exciting(t: Array, y: Array, network: Network) -> Array:
    *_, trace, excitation = y
    rate = (network.coupling * (network.weights @ trace) - excitation) / EXCITATION_TIME
    return jnp.zeros_like(y).at[-1].set(rate)


def runs_away(t: Array, y: Array, network: Network) -> Array:
    return y[-1].mean() - RUNAWAY


def draw_network(couplings: np.ndarray, neurons: int) -> tuple[Array, Network]:
    """A resting state, shape (5, neurons), and one network at each strength of coupling."""
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(neurons), neurons)
    y0 = np.tile([[-1.3], [-7.5], [0.0], [0.0], [0.0]], neurons)
    y0[2] = rng.uniform(1.6, 2.2, neurons)
    currents = rng.uniform(1.5, 2.0, neurons)
    networks = Network(
        weights=jnp.asarray(weights),
        currents=jnp.asarray(currents),
        coupling=jnp.asarray(couplings),
    )
    return jnp.asarray(y0), networks


def simulate(y0: Array, networks: Network, end: float) -> mrijax.Solution:
    def run(coupling: Array) -> mrijax.Solution:
        ts = np.linspace(0, end, 2001)
        network = networks._replace(coupling=coupling)
        return mrijax.solve(exciting, spiking, y0, ts, network, rtol=1e-5, event=runs_away)

    solutions = mrijax.ensemble(run)(networks.coupling)
    solutions.raise_for_status()
    return solutions


def draw(couplings: np.ndarray, solutions: mrijax.Solution) -> Figure:
    fired = solutions.status == mrijax.Status.EVENT
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplot_mosaic([["weak", "sweep"], ["strong", "sweep"]], width_ratios=(2, 1))

    def traces(y: Array) -> dict[str, Array]:
        return {"a neuron's voltage": y[0, 0], "mean excitation": y[-1].mean()}

    for name, member in ("weak", 0), ("strong", int(np.argmax(fired))):
        mrijax.plot.solution(solutions, axes[name], member=member, quantity=traces)
        axes[name].set(title=f"coupling {couplings[member]:.3g}", xlim=(0, solutions.ts.max()))
    axes["weak"].legend().remove()
    sweep = axes["sweep"]
    for chosen, marker, label in (fired, "o", "ran away"), (~fired, "^", "did not"):
        sweep.plot(couplings[chosen], solutions.t_final[chosen], marker, label=label)
    sweep.set(xlabel="coupling", ylabel="time at which the solve ended")
    sweep.legend()
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    couplings = np.linspace(5, 35, 16)
    solutions = simulate(*draw_network(couplings, neurons=48), end=1000)
    print(solutions)
    Path("results").mkdir(exist_ok=True)
    draw(couplings, solutions).savefig("results/neurons.png")
    print("Saved results/neurons.png")
