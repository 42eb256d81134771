"""Count the successes that are more than 1000 tolerances from the truth, beside SciPy's."""

import argparse

import jax
import numpy as np

from experiments.search import peer, trial
from experiments.search.draws import FAMILIES, NAMES, Family, draw
from experiments.search.trial import RIGHT, WRONG

HEADER = """\
| Family | Draws | Wrong | SciPy wrong | Wrong where SciPy is right | Failed | SciPy failed \
| Gradients | Wrong | NaN |
|---|---|---|---|---|---|---|---|---|---|"""


def search(family: Family, seed: int, count: int, gradients: int) -> tuple[list[int], list[str]]:
    """The family's row of the table, and a line on each draw that went wrong."""
    draws = [draw(family, seed, index) for index in range(count)]
    peers = peer.cached_states(family, seed, count)
    ours = np.array([trial.error(family, d, trial.states(family, d)) for d in draws])
    theirs = np.array([trial.error(family, d, ys) for d, ys in zip(draws, peers, strict=True)])
    chosen = [i for i, d in enumerate(draws) if family.has_gradient(d)][:gradients]
    slopes = np.array([trial.gradient_error(family, draws[i]) for i in chosen])
    flags = [ours > WRONG, theirs > WRONG, (ours > WRONG) & (theirs <= RIGHT)]
    flags += [np.isnan(ours), np.isnan(theirs), np.ones(len(chosen), bool)]
    flags += [slopes > WRONG, np.isnan(slopes)]

    def label(i: int) -> str:
        return f"{family.name}, draw {i} ({NAMES[draws[i].shape]})"

    lines = [
        f"{label(i)}: {ours[i]:.3g} tolerances, SciPy {theirs[i]:.3g}"
        for i in range(count)
        if not ours[i] <= WRONG
    ]
    lines += [
        f"{label(i)}: the gradient {error:.3g} tolerances, the value {ours[i]:.3g}"
        for i, error in zip(chosen, slopes, strict=True)
        if not error <= WRONG
    ]
    return [count, *(int(flag.sum()) for flag in flags)], lines


def main() -> None:
    """Print a Markdown table, and then the draws that went wrong."""
    names = [family.name for family in FAMILIES]
    parser = argparse.ArgumentParser("python -m experiments.search", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=2000, help="of each family")
    parser.add_argument("--gradients", type=int, default=400, help="of each family")
    parser.add_argument("--families", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(HEADER)
    rows, findings = [], []
    for family in (one for one in FAMILIES if one.name in options.families):
        row, lines = search(family, options.seed, options.draws, options.gradients)
        print(f"| {family.name.capitalize()} | {' | '.join(map(str, row))} |", flush=True)
        rows.append(row)
        findings += lines
    print(f"| All | {' | '.join(map(str, np.sum(rows, axis=0)))} |\n")
    print("\n".join(findings))


if __name__ == "__main__":
    main()
