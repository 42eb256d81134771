"""Regenerate the paper's six result figures and their tables."""

import argparse
import time
from pathlib import Path

import jax

from experiments.paper import brusselator, figures, published, study, tables
from experiments.paper.tables import Row


def report_means(subject: str, runs: list[Row], theirs: dict, cases: int, folder: Path) -> None:
    """Print, save and draw the means per controller or per strategy, and list what failed."""
    ours = tables.means_by(subject, runs)
    summary = tables.beside(subject, ours, theirs)
    tables.write(folder / f"{subject}_results.csv", runs)
    tables.write(folder / f"{subject}_means.csv", summary)
    tables.show(f"Means over {cases} cases, on our baseline (the paper's 72 in brackets)", summary)
    columns = ("problem", "method", "tol", "controller", "strategy")
    tables.show("Failed runs", [{c: run[c] for c in columns} for run in runs if run["failed"]])
    for name, fields in {"error": ["error"], "cost": ["slow", "fast"]}.items():
        figure = figures.mean_bars(subject.capitalize(), fields, ours, theirs, cases)
        figure.savefig(folder / f"paper-{subject}-{name}.png")


def regenerate(scope: study.Scope, folder: Path, resume: bool = False) -> None:
    """Run the whole study over `scope`, and write its tables and figures to `folder`."""
    baselines, controllers, strategies = study.run(scope, folder, resume)
    tables.write(folder / "optimal_costs.csv", baselines)
    report_means("strategy", strategies, published.STRATEGY_MEANS, len(baselines), folder)
    report_means("controller", controllers, published.CONTROLLER_MEANS, len(baselines), folder)

    costs, steps = brusselator.runs()
    tables.write(folder / "brusselator1d_results.csv", costs)
    tables.write(folder / "brusselator1d_steps.csv", steps)
    tables.show("Brusselator1D", costs)
    figures.step_sizes(steps).savefig(folder / "paper-brusselator-steps.png")
    figures.tolerance_sweep(costs).savefig(folder / "paper-brusselator-sweep.png")


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="12 cases in place of 72")
    parser.add_argument("--output", type=Path, help="results/paper or results/paper-quick if unset")
    parser.add_argument("--resume", action="store_true", help="go on with an interrupted run")
    options = parser.parse_args()
    folder = options.output or Path("results/paper-quick" if options.quick else "results/paper")
    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    regenerate(study.QUICK if options.quick else study.FULL, folder, options.resume)
    print(
        f"\nWrote six figures and their tables to {folder} in {time.perf_counter() - start:.0f} s."
    )


if __name__ == "__main__":
    main()
