"""Published models as their users hold them: one function, with no split. Turn on float64 first.

Member k is y' = f(t, y, args[k]), y(ts[0]) = y0[k]. The definitions are fixed, so that benchmarks
stay comparable; only `members` and `seed` vary. Member 0 has the published constants. In the
others, each entry of `args` is scaled by 0.71 to 1.41.

Solve with atol = floor * rtol, and measure with `error`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, log, sqrt, where

from experiments import structured
from experiments.workloads import Field, Workload


class Model(NamedTuple):
    f: Field
    y0: np.ndarray  # (members, ...)
    args: np.ndarray  # (members, parameters)
    ts: np.ndarray
    floor: float  # The size below which an entry's error counts as absolute.


def error(model: Model, ys: jax.Array | np.ndarray, reference: np.ndarray) -> float:
    """Median over members of the largest |error| / (|reference| + floor).

    The reference may cover only the first members. A failed member counts as infinite.
    """
    members = len(reference)
    found = np.asarray(ys)[:members].reshape(members, -1)
    expected = np.asarray(reference).reshape(members, -1)
    relative = np.abs(found - expected) / (np.abs(expected) + model.floor)
    return float(np.median(np.nan_to_num(relative.max(axis=1), nan=np.inf)))


def sweep(
    f: Field,
    start: Sequence[float] | np.ndarray,
    constants: Sequence[float] | np.ndarray,
    ts: Sequence[float] | np.ndarray,
    floor: float,
    members: int,
    seed: int,
    spread: float = 0.5,
) -> Model:
    """Members that share a start, with each constant scaled by up to 2**spread either way."""
    scales = 2 ** np.random.default_rng(seed).uniform(-spread, spread, (members, len(constants)))
    scales[0] = 1
    return Model(
        f=f,
        y0=np.repeat(np.asarray(start, float)[None], members, axis=0),
        args=scales * np.asarray(constants, float),
        ts=np.asarray(ts, float),
        floor=floor,
    )


def as_one_function(workload: Workload, floor: float) -> Model:
    """A split ensemble, with its two terms added up."""

    def f(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        return workload.f_slow(t, y, p[0]) + workload.f_fast(t, y, p[0])

    return Model(
        f=f,
        y0=np.asarray(workload.y0),
        args=np.asarray(workload.args)[:, None],
        ts=np.asarray(workload.ts),
        floor=floor,
    )


def rober(members: int = 256, seed: int = 0) -> Model:
    """Robertson's kinetics, from the stiff IVP test set. 3 states."""

    def f(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        decay = p[0] * y[0]
        reverse = p[1] * y[1] * y[2]
        pairing = p[2] * y[1] * y[1]
        return jnp.array([reverse - decay, decay - reverse - pairing, pairing])

    return sweep(
        f,
        start=[1, 0, 0],
        constants=[0.04, 1e4, 3e7],
        ts=[0, 1e5],
        floor=1e-6,
        members=members,
        seed=seed,
    )


def hires(members: int = 256, seed: int = 0) -> Model:
    """A plant's response to light, from the test set. 8 states."""

    def f(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        y1, y2, y3, y4, y5, y6, y7, y8 = y
        binding = p[1] * y6 * y8
        return jnp.array(
            [
                -p[2] * y1 + 0.43 * y2 + p[0] * y3 + 0.0007,
                p[2] * y1 - (0.43 + p[0]) * y2,
                -(p[2] + p[0]) * y3 + 0.43 * y4 + 0.035 * y5,
                p[0] * y2 + p[2] * y3 - 1.12 * y4,
                -(p[2] + 0.035) * y5 + 0.43 * (y6 + y7),
                0.69 * y4 + p[2] * y5 - 0.43 * y6 + 0.69 * y7 - binding,
                binding - 1.81 * y7,
                1.81 * y7 - binding,
            ]
        )

    return sweep(
        f,
        start=[1, 0, 0, 0, 0, 0, 0, 0.0057],
        constants=[8.32, 280, 1.71],
        ts=[0, 321.8122],
        floor=1e-4,
        members=members,
        seed=seed,
    )


def orego(members: int = 256, seed: int = 0) -> Model:
    """The Oregonator, from the test set. 3 states."""

    def f(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        a, b, c = y
        return jnp.array(
            [p[0] * (b + a * (1 - p[1] * a - b)), (c - (1 + a) * b) / p[0], p[2] * (a - c)]
        )

    return sweep(
        f,
        start=[1, 2, 3],
        constants=[77.27, 8.375e-6, 0.161],
        ts=[0, 360],
        floor=1e-2,
        members=members,
        seed=seed,
    )


# Each reaction's rate constant, reactants and products. Species count from 1, as in the test set.
_POLLUTION = [
    (0.35, [1], [2, 3]),
    (26.6, [2, 4], [1]),
    (1.23e4, [5, 2], [1, 6]),
    (8.6e-4, [7], [5, 5, 8]),
    (8.2e-4, [7], [8]),
    (1.5e4, [7, 6], [5, 8]),
    (1.3e-4, [9], [5, 8, 10]),
    (2.4e4, [9, 6], [11]),
    (1.65e4, [11, 2], [1, 10, 12]),
    (9e3, [11, 1], [13]),
    (0.022, [13], [1, 11]),
    (1.2e4, [10, 2], [1, 14]),
    (1.88, [14], [5, 7]),
    (1.63e4, [1, 6], [15]),
    (4.8e6, [3], [4]),
    (3.5e-4, [4], [16]),
    (0.0175, [4], [3]),
    (1e8, [16], [6, 6]),
    (4.44e11, [16], [3]),
    (1.24e3, [17, 6], [5, 18]),
    (2.1, [19], [2]),
    (5.78, [19], [1, 3]),
    (0.0474, [1, 4], [19]),
    (1.78e3, [19, 1], [20]),
    (3.12, [20], [1, 19]),
]


def pollu(members: int = 256, seed: int = 0) -> Model:
    """Air pollution, from the test set. 20 states, 25 reactions."""

    def f(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        change: list[float | jax.Array] = [0.0] * 20
        for k, (_, reactants, products) in enumerate(_POLLUTION):
            rate = p[k]
            for i in reactants:
                rate = rate * y[i - 1]
            for i in reactants:
                change[i - 1] -= rate
            for i in products:
                change[i - 1] += rate
        return jnp.array(change)

    return sweep(
        f,
        start=[0, 0.2, 0, 0.04, 0, 0, 0.1, 0.3, 0.01, 0, 0, 0, 0, 0, 0, 0, 0.007, 0, 0, 0],
        constants=[constant for constant, _, _ in _POLLUTION],
        ts=[0, 60],
        floor=1e-6,
        members=members,
        seed=seed,
    )


def boehm(members: int = 256, seed: int = 0) -> Model:
    """STAT5 dimerisation, at the PEtab benchmark's best fit. 8 states.

    Boehm et al., J. Proteome Res. 13 (2014).
    """
    cytoplasm = 1.4
    nucleus = 0.45

    def f(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        decay, export_mixed, export_pure, import_mixed, import_pure, phosphorylation = p
        A, B, AB, AA, BB, nAA, nAB, nBB = y
        k = phosphorylation * 1.25e-7 * exp(-decay * t)
        return jnp.array(
            [
                -2 * k * A * A
                - k * A * B
                + nucleus / cytoplasm * (2 * export_pure * nAA + export_mixed * nAB),
                -2 * k * B * B
                - k * A * B
                + nucleus / cytoplasm * (2 * export_pure * nBB + export_mixed * nAB),
                k * A * B - import_mixed * AB,
                k * A * A - import_pure * AA,
                k * B * B - import_pure * BB,
                cytoplasm / nucleus * import_pure * AA - export_pure * nAA,
                cytoplasm / nucleus * import_mixed * AB - export_mixed * nAB,
                cytoplasm / nucleus * import_pure * BB - export_pure * nBB,
            ]
        )

    rates = [
        0.026982514033029,
        1.00067973851508e-5,
        0.006170228086381,
        0.0163679184468,
        97749.3794024716,
        15766.5070195731,
    ]
    return sweep(
        f,
        start=[207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0],
        constants=rates,
        ts=[0, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160, 200, 240],
        floor=1e-2,
        members=members,
        seed=seed,
    )


def _sigmoid(x: jax.Array) -> jax.Array:
    """The falling sigmoid in which the heart cell's paper writes its gates."""
    return 1 / (1 + exp(x))


def _unbuffered(calcium: jax.Array, buffer: float, half_saturation: float) -> jax.Array:
    """The share of a calcium flux that a rapid buffer leaves free."""
    return 1 / (1 + buffer * half_saturation / (calcium + half_saturation) ** 2)


def _ventricular_cell(t: jax.Array, y: jax.Array, g: jax.Array) -> jax.Array:
    """The names are the paper's symbols."""
    F = 96.485
    RTF = 8.314 * 310 / 96.485
    CM = 185.0

    # The volumes of the cytoplasm, the subspace and the sarcoplasmic reticulum.
    VC = 16404.0
    VSS = 54.68
    VSR = 1094.0

    # The concentrations outside the cell.
    KO = 5.4
    NAO = 140.0
    CAO = 2.0

    V, Cai, CaSR, CaSS, Nai, Ki, m, h, j, xr1, xr2, xs, r, s, d, f, f2, fc, R = y

    # The reversal potentials.
    ENa = RTF * log(NAO / Nai)
    EK = RTF * log(KO / Ki)
    ECa = RTF / 2 * log(CAO / Cai)
    EKs = RTF * log((KO + 0.03 * NAO) / (Ki + 0.03 * Nai))

    # The currents through the membrane.
    v = V / RTF
    u = V - EK
    a1 = 0.1 * _sigmoid(0.06 * (u - 200))
    b1 = (3 * exp(0.0002 * (u + 100)) + exp(0.1 * (u - 10))) * _sigmoid(-0.5 * u)
    z = 2 * (V - 15) / RTF
    INa = g[0] * 14.838 * m**3 * h * j * (V - ENa) + 0.00029 * (V - ENa)
    ICaL = g[1] * 0.0398 * d * f * f2 * fc * 2 * F * z * (0.25 * CaSS * exp(z) - CAO) / (exp(z) - 1)
    IK = (
        g[2] * 0.153 * xr1 * xr2
        + g[4] * 5.405 * a1 / (a1 + b1)
        + g[5] * 0.294 * r * s
        + 0.0146 * _sigmoid((25 - V) / 5.98)
    ) * u + g[3] * 0.392 * xs**2 * (V - EKs)
    INaK = (
        g[6]
        * 2.724
        * KO
        / (KO + 1)
        * Nai
        / (Nai + 40)
        / (1 + 0.1245 * exp(-0.1 * v) + 0.0353 * exp(-v))
    )
    INaCa = (
        g[7]
        * 1000
        * (exp(0.35 * v) * Nai**3 * CAO - 2.5 * exp(-0.65 * v) * NAO**3 * Cai)
        / ((87.5**3 + NAO**3) * (1.38 + CAO) * (1 + 0.1 * exp(-0.65 * v)))
    )
    ICa = 0.1238 * Cai / (Cai + 0.0005) + 0.000592 * (V - ECa)

    # The fluxes of calcium inside the cell.
    kc = 2.5 - 1.5 / (1 + (1.5 / CaSR) ** 2)
    rel = 0.102 * 0.15 / kc * CaSS**2 * R / (0.06 + 0.15 / kc * CaSS**2) * (CaSR - CaSS)
    up = g[8] * 0.006375 / (1 + (0.00025 / Cai) ** 2) - 0.00036 * (CaSR - Cai)
    xfer = 0.0038 * (CaSS - Cai)

    # The rates of the gates.
    low = V < -40  # noqa: SIM300
    hinf = _sigmoid((V + 71.55) / 7.43) ** 2
    c2 = 1 / (1 + (CaSS / 0.05) ** 2)
    kh = where(
        low,
        0.057 * exp(-(V + 80) / 6.8) + 2.7 * exp(0.079 * V) + 3.1e5 * exp(0.3485 * V),
        0.77 / 0.13 * _sigmoid(-(V + 10.66) / 11.1),
    )
    kj = where(
        low,
        (-25428 * exp(0.2444 * V) - 6.948e-6 * exp(-0.04391 * V))
        * (V + 37.78)
        * _sigmoid(0.311 * (V + 79.23))
        + 0.02424 * exp(-0.01052 * V) * _sigmoid(-0.1378 * (V + 40.14)),
        0.6 * exp(0.057 * V) * _sigmoid(-0.1 * (V + 32)),
    )
    return jnp.array(
        [
            -(INa + ICaL + IK + INaK + INaCa + ICa),
            _unbuffered(Cai, 0.2, 0.001)
            * (-(ICa - 2 * INaCa) * CM / (2 * VC * F) - up * VSR / VC + xfer),
            _unbuffered(CaSR, 10, 0.3) * (up - rel),
            _unbuffered(CaSS, 0.4, 0.00025)
            * (-ICaL * CM / (2 * VSS * F) + (rel * VSR - xfer * VC) / VSS),
            -(INa + 3 * INaK + 3 * INaCa) * CM / (VC * F),
            -(IK - 2 * INaK) * CM / (VC * F),
            (_sigmoid((-56.86 - V) / 9.03) ** 2 - m)
            / (_sigmoid((-60 - V) / 5) * 0.1 * (_sigmoid((V + 35) / 5) + _sigmoid((V - 50) / 200))),
            (hinf - h) * kh,
            (hinf - j) * kj,
            (_sigmoid((-26 - V) / 7) - xr1)
            / (2700 * _sigmoid((-45 - V) / 10) * _sigmoid((V + 30) / 11.5)),
            (_sigmoid((V + 88) / 24) - xr2)
            / (3.36 * _sigmoid((-60 - V) / 20) * _sigmoid((V - 60) / 20)),
            (_sigmoid((-5 - V) / 14) - xs)
            / (1400 * sqrt(_sigmoid((5 - V) / 6)) * _sigmoid((V - 35) / 15) + 80),
            (_sigmoid((20 - V) / 6) - r) / (9.5 * exp(-((V + 40) ** 2) / 1800) + 0.8),
            (_sigmoid((V + 20) / 5) - s)
            / (85 * exp(-((V + 45) ** 2) / 320) + 5 * _sigmoid((V - 20) / 5) + 3),
            (_sigmoid((-8 - V) / 7.5) - d)
            / (
                (1.4 * _sigmoid((-35 - V) / 13) + 0.25) * 1.4 * _sigmoid((V + 5) / 5)
                + _sigmoid((50 - V) / 20)
            ),
            (_sigmoid((V + 20) / 7) - f)
            / (
                1102.5 * exp(-((V + 27) ** 2) / 225)
                + 200 * _sigmoid((13 - V) / 10)
                + 180 * _sigmoid((V + 30) / 10)
                + 20
            ),
            (0.67 * _sigmoid((V + 35) / 7) + 0.33 - f2)
            / (
                562 * exp(-((V + 27) ** 2) / 240)
                + 31 * _sigmoid((25 - V) / 10)
                + 80 * _sigmoid((V + 30) / 10)
            ),
            (0.6 * c2 + 0.4 - fc) / (80 * c2 + 2),
            -0.045 * kc * CaSS * R + 0.005 * (1 - R),
        ]
    )


def heart_cell(members: int = 64, seed: int = 0) -> Model:
    """One beat of ten Tusscher and Panfilov's epicardial cell, AJP Heart 291 (2006).

    19 states, in ms, mV and mM. The stimulus is a start 52 mV above rest. `args` scales gNa, gCaL,
    gKr, gKs, gK1, gto, NaK, NaCa and SERCA.
    """
    voltage = [-33.23]
    concentrations = [1.26e-4, 3.64, 3.6e-4, 8.604, 136.89]
    sodium_gates = [0.00172, 0.7444, 0.7045]
    potassium_gates = [0.00621, 0.4712, 0.0095, 2.42e-8, 0.999998]
    calcium_gates = [3.373e-5, 0.7888, 0.9755, 0.9953, 0.9073]
    return sweep(
        _ventricular_cell,
        start=voltage + concentrations + sodium_gates + potassium_gates + calcium_gates,
        constants=np.ones(9),
        ts=np.linspace(0, 1000, 11),
        floor=1e-3,
        members=members,
        seed=seed,
    )


def brusselator_line(members: int = 1, seed: int = 0, cells: int = 500) -> Model:
    """Hairer and Wanner's Brusselator on a line with fixed ends.

    The state has shape (2, cells), and `args` is the diffusivity.
    """
    edge = jnp.array([[1.0], [3.0]])

    def f(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        u, v = y
        padded = jnp.concatenate([edge, y, edge], axis=1)
        diffusion = p[0] * (cells + 1) ** 2 * (padded[:, :-2] - 2 * y + padded[:, 2:])
        return diffusion + jnp.stack([1 + u * u * v - 4 * u, 3 * u - u * u * v])

    x = np.arange(1, cells + 1) / (cells + 1)
    return sweep(
        f,
        start=np.stack([1 + np.sin(2 * np.pi * x), 3 + 0 * x]),
        constants=[0.02],
        ts=np.linspace(0, 10, 11),
        floor=1e-2,
        members=members,
        seed=seed,
    )


def brusselator_plane(members: int = 1, seed: int = 0, side: int = 32) -> Model:
    """Hairer and Wanner's Brusselator on a periodic square, heated from t = 1.1.

    The state has shape (2, side, side), and `args` is the diffusivity.
    """
    x, z = np.meshgrid(np.arange(side) / side, np.arange(side) / side, indexing="ij")
    spot = 5.0 * ((x - 0.3) ** 2 + (z - 0.6) ** 2 <= 0.01)

    def f(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        u, v = y
        around = sum(jnp.roll(y, shift, axis) for shift in (1, -1) for axis in (1, 2))
        heating = jnp.asarray(t >= 1.1).astype(y.dtype) * spot
        reaction = jnp.stack([1 + u * u * v - 4.4 * u + heating, 3.4 * u - u * u * v])
        return p[0] * side**2 * (around - 4 * y) + reaction

    return sweep(
        f,
        start=np.stack([22 * z * (1 - z) ** 1.5, 27 * x * (1 - x) ** 1.5]),
        constants=[0.1],
        ts=np.linspace(0, 11.5, 11),
        floor=1e-2,
        members=members,
        seed=seed,
    )


def reactor(members: int = 4, seed: int = 0) -> Model:
    """The workload of that name, with its two terms added up. State (3, 256), on a ring."""
    return as_one_function(structured.reactor(members, seed), floor=1e-2)


def pleiades(members: int = 256, seed: int = 0) -> Model:
    """Seven stars in a plane, from the test set. 28 states, not stiff.

    The masses are spread by only 1%.
    """

    def f(t: jax.Array, y: jax.Array, masses: jax.Array) -> jax.Array:
        positions = y[:14].reshape(2, 7)
        gaps = positions[:, None, :] - positions[:, :, None]
        squared = (gaps**2).sum(axis=0) + jnp.eye(7)
        strength = masses[None] / (squared * sqrt(squared))
        return jnp.concatenate([y[14:], (strength[None] * gaps).sum(axis=2).ravel()])

    positions = [3, 3, -1, -3, 2, -2, 2, 3, -3, 2, 0, 0, -4, 4]
    velocities = [0, 0, 0, 0, 0, 1.75, -1.5, 0, 0, 0, -1.25, 1, 0, 0]
    return sweep(
        f,
        start=[*positions, *velocities],
        constants=np.arange(1, 8),
        ts=[0, 3],
        floor=1.0,
        members=members,
        seed=seed,
        spread=0.015,
    )


MODELS: dict[str, Callable[..., Model]] = {
    build.__name__: build
    for build in (
        rober,
        hires,
        orego,
        pollu,
        boehm,
        heart_cell,
        brusselator_line,
        brusselator_plane,
        reactor,
        pleiades,
    )
}
