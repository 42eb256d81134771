"""A controller's gains as a point in the unit cube, which is what both searches move."""

import dataclasses
from typing import NamedTuple, TypeAlias

import numpy as np

import mrijax
from mrijax.tuning._measures import FAILURE
from mrijax.tuning._suite import Scores, Suite

# A dataclass of the user's with the fields `k1` and `k2` will also do.
Tunable: TypeAlias = mrijax.ConstantConstant | mrijax.LinearLinear | mrijax.PIMR | mrijax.PIDMR


class Tuned(NamedTuple):
    """The result of a search.

    Attributes:
        controller: The best controller found, ready for `mrijax.solve`.
        objective: Its objective, summed over the cases.
        solves: How many solves the search took.
    """

    controller: Tunable
    objective: float
    solves: int


class GainSpace:
    """The controllers that differ from a template only in `k1` and `k2`."""

    def __init__(self, template: Tunable, suite: Suite) -> None:
        if isinstance(template, type) or not (hasattr(template, "k1") and hasattr(template, "k2")):
            raise TypeError(
                f"controller={template!r} has no gains k1 and k2 to tune. Pass an instance such "
                "as mrijax.ConstantConstant(), LinearLinear(), PIMR() or PIDMR()."
            )
        self.template = template
        self.suite = suite
        self.start = np.append(np.asarray(template.k1, float), np.asarray(template.k2, float))

    def controller(self, gains: np.ndarray) -> Tunable:
        """The template with these gains, those of `k1` first."""
        k1, k2 = np.split(gains, [np.asarray(self.template.k1).size])
        if np.asarray(self.template.k1).ndim == 0:
            return dataclasses.replace(self.template, k1=k1.item(), k2=k2.item())
        return dataclasses.replace(self.template, k1=tuple(k1.tolist()), k2=tuple(k2.tolist()))

    def scores(self, candidates: np.ndarray, bound: float) -> Scores:
        """Score each row of gains on the suite, until its sum exceeds `bound`."""
        return self.suite._scores([self.controller(gains) for gains in candidates], bound)

    def result(self, gains: np.ndarray, objective: float, solves: int) -> Tuned:
        """The end of a search, unless even its best gains fail on some case."""
        controller = self.controller(gains)
        if objective >= FAILURE:
            failed = np.flatnonzero(~self.suite.measure(controller).success)
            names = "; ".join(str(self.suite.cases[index]) for index in failed[:3])
            raise RuntimeError(
                f"No gains that were tried finish every case. The best fail on {failed.size}: "
                f"{names}. Solve that case alone to see its status, or raise the Suite's "
                "cost_limit."
            )
        return Tuned(controller, float(objective), solves)
