"""The compiled programs that the search runs, and the draws of each."""

import zlib
from dataclasses import dataclass

import jax
import numpy as np

from experiments.search.families import spellings
from experiments.search.families.ball import Ball
from experiments.search.families.forced import SHAPES, SHAPES_IN_TIME, Forced
from experiments.search.families.ignition import Ignition
from experiments.search.families.modulated import Modulated
from experiments.search.families.rectified import Rectified
from experiments.search.families.spiking import Spiking
from experiments.search.families.switched import Switched
from experiments.search.family import Family

# "split" is `solve`. The others are `integrate`: on the plain sum, with the costly part marked by
# `slow`, and with that part made costly and left for the solver to find.
CALLS = ("split", "whole", "marked", "found")
MODES = ("forward", "reverse")

# The default search, with each case's share of 10,000 draws. Compiling takes most of the time, so
# these are a selection in which each feature meets each way of calling.
SHARES = {
    "slow-forcing/split": 600,
    "fast-forcing/split": 500,
    "linear-pair/split": 400,
    "nonlinear-pair/split": 400,
    "listed-jump/split": 300,
    "slow-forcing/split/reverse": 200,
    "linear-events/split": 500,
    "linear-events/split/float32": 300,
    "linear-events/split/reverse": 150,
    "store/split": 400,
    "everything/split": 300,
    "doses/split/forward": 300,
    "ball/split/float32": 500,
    "spiking/split": 200,
    "ignition/split": 400,
    "rectified/split": 500,
    "struck/split/float32": 300,
    "linear-spellings/split": 20,
    "nonlinear-spellings/split": 15,
    "one-nonlinear-spelling/split": 15,
    "slow-forcing/marked": 600,
    "everything/whole": 300,
    "everything/marked": 300,
    "store/whole/float32": 200,
    "ball/whole": 400,
    "ignition/whole": 200,
    "nonnegative-ignition/marked/float32": 200,
    "doses/whole/reverse": 200,
    "rectified/marked": 300,
    "modulated/marked/float32": 400,
    "modulated/marked/reverse": 300,
    "modulated/found": 200,
    "nonlinear-pair/found": 100,
}


@dataclass(frozen=True)
class Case:
    """One compiled program: a family, and how mrijax is called on it."""

    family: Family
    call: str = "split"
    float32: bool = False
    mode: str | None = None  # How a derivative is taken, if one is.

    @property
    def name(self) -> str:
        """What `named` takes."""
        parts = [self.family.name, self.call, "float32" if self.float32 else None, self.mode]
        return "/".join(part for part in parts if part)

    @property
    def rtol(self) -> float:
        """The default of `mrijax.solve`."""
        return 1e-4 if self.float32 else 1e-6

    @property
    def atol(self) -> float:
        """The default of `mrijax.solve`."""
        return self.rtol / 100

    def draw(self, seed: int, index: int) -> tuple:
        """The numbers of one problem, which depend only on the case and these arguments."""
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode()), index])
        numbers = self.family.draw(rng)
        # The truth must be that of the problem which a float32 solve is given.
        return jax.tree.map(_rounded_to_float32, numbers) if self.float32 else numbers


def _rounded_to_float32(number: float | np.ndarray) -> float | np.ndarray:
    return number if isinstance(number, int) else np.float64(np.float32(number))


def families(seed: int) -> dict[str, Family]:
    """Every family by its name. The seed chooses the text of the programs of spellings."""
    rng = np.random.default_rng(seed)
    linear = list(spellings.LINEAR.values())
    nonlinear = list(spellings.NONLINEAR.values())
    # Beside a linear spelling, one that is mistaken for linear would be solved "exactly".
    lone = [linear[0], nonlinear[rng.integers(len(nonlinear))]]
    every: list[Family] = [
        Forced("slow-forcing", size=1, shapes=SHAPES),
        Forced("fast-forcing", size=1, shapes=SHAPES, forced=("fast",)),
        Forced("linear-pair", size=2, shapes=SHAPES_IN_TIME),
        Forced("nonlinear-pair", size=2, shapes=SHAPES_IN_TIME, warped=True),
        Forced("listed-jump", size=1, shapes=("jump",), forced=("slow", "fast"), listed=True),
        Switched("doses"),
        Switched("linear-events", linear=True, events=True),
        Switched("store", nonnegative=True),
        Switched("everything", warped=True, events=True, nonnegative=True),
        Ball(),
        Spiking(),
        Ignition("ignition"),
        Ignition("nonnegative-ignition", nonnegative=True),
        Rectified("rectified"),
        Rectified("struck", struck=True),
        Modulated(),
        spellings.Spelled("linear-spellings", linear, rng),
        spellings.Spelled("nonlinear-spellings", nonlinear, rng),
        spellings.Spelled("one-nonlinear-spelling", lone, rng),
    ]
    return {family.name: family for family in every}


def named(name: str, seed: int) -> Case:
    """The case of a name such as "ball/marked/float32/reverse". The last two parts are optional."""
    known = families(seed)
    family, *options = name.split("/")
    if family not in known:
        raise ValueError(f"{name!r} must begin with a family: {', '.join(known)}.")
    case = Case(
        known[family],
        call=next((option for option in options if option in CALLS), "split"),
        float32="float32" in options,
        mode=next((option for option in options if option in MODES), None),
    )
    if case.name != name:
        pattern = f"FAMILY/{'|'.join(CALLS)}[/float32][/{'|'.join(MODES)}]"
        raise ValueError(f"{name!r} must have the form {pattern}.")
    if case.mode and not case.family.parameters:
        raise ValueError(f"{family!r} has no parameters to differentiate by. Leave out the mode.")
    return case
