"""Time mrijax, with no options, against the fastest peer at equal achieved error.

Name studies, cases or both. By default it runs the studies of docs/performance.md on all their
cases. References and the peers' tolerances are kept in a cache; every time is taken anew. Each
table is written to its file again after every row.
"""

import argparse
import sys
import textwrap
import time
from pathlib import Path

import jax

import mrijax
from experiments.bench import chart, gradients, scaling, speed, two_cores
from experiments.bench.benchmark import Benchmark
from experiments.bench.case import CACHE, DEFINITIONS, RESULTS
from experiments.bench.process import processor_name
from experiments.bench.report import markdown_row, markdown_table

USUAL = [
    speed.models,
    speed.costly,
    speed.training,
    speed.workloads,
    speed.marks,
    speed.splits,
    gradients.gradients,
    scaling.cells,
    scaling.saves,
]
FURTHER = [
    speed.prepare,
    speed.ours,
    speed.baseline,
    chart.chart,
    two_cores.cores,
    two_cores.sweep,
    scaling.memory,
    scaling.unknowns,
    scaling.stages,
]
STUDIES = {study.__name__: study for study in USUAL + FURTHER}


def parse_options() -> argparse.Namespace:
    """Read and check the command line."""
    studies = "\n".join(f"  {name:10} {study.__doc__}" for name, study in STUDIES.items())
    cases = textwrap.fill(f"Cases: {', '.join(DEFINITIONS)}", width=100)
    parser = argparse.ArgumentParser(
        prog="python -m experiments.bench",
        description=f"{__doc__}\nStudies:\n{studies}\n\n{cases}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", help="studies and cases")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--members", type=int, help="in place of each case's own size")
    parser.add_argument("--cache", type=Path, default=CACHE, help="the folder of the cache")
    parser.add_argument("--output", type=Path, default=RESULTS / "bench", help="that of the tables")
    parser.add_argument("--cpu-time", action="store_true", help="report it in place of wall time")
    parser.add_argument("--limit", type=int, default=900, help="the seconds for one measurement")
    parser.add_argument("--baseline", type=Path, help="a checkout of another version of mrijax")
    options = parser.parse_intermixed_args()
    if unknown := [name for name in options.names if name not in {*STUDIES, *DEFINITIONS}]:
        parser.error(f"{unknown[0]} is no study or case; --help lists them")
    if options.seed < 0:
        parser.error(f"--seed must be 0 or more, not {options.seed}")
    if options.members is not None and options.members < 1:
        parser.error(f"--members must be 1 or more, not {options.members}")
    if "baseline" in options.names and not (
        options.baseline and (options.baseline / "mrijax").is_dir()
    ):
        parser.error("the study `baseline` needs --baseline, a folder that holds mrijax/")
    return options


def run_study(name: str, benchmark: Benchmark, conditions: str, folder: Path) -> None:
    study = STUDIES[name]
    # A partial run must not overwrite the table of a whole one.
    parts = [name, *benchmark.chosen, *([str(benchmark.members)] if benchmark.members else [])]
    path = folder / f"{'-'.join(parts)[:200]}.md"
    began = time.perf_counter()
    rows = []
    for row in study(benchmark):
        print(markdown_row(row.values()), flush=True)
        rows.append(row)
        path.write_text(f"## {name}\n\n{study.__doc__}\n{conditions}\n\n{markdown_table(rows)}\n")
    if rows:
        print(f"\n{path.read_text()}\n({time.perf_counter() - began:.0f} s)\n", flush=True)


def main() -> None:
    """Run the studies. This process only directs, and never starts a JAX backend."""
    options = parse_options()
    benchmark = Benchmark(
        chosen=tuple(name for name in options.names if name in DEFINITIONS),
        seed=options.seed,
        members=options.members,
        cache=options.cache,
        cpu_time=options.cpu_time,
        limit=options.limit,
        baseline=str(options.baseline.resolve()) if options.baseline else "",
    )
    clock = "CPU" if options.cpu_time else "wall"
    conditions = f"{processor_name()}, JAX {jax.__version__}, seed {options.seed}, {clock} time."
    print(f"{conditions} The package is {Path(mrijax.__file__).resolve().parent}.", flush=True)
    folder = options.output / f"jax-{jax.__version__}-seed-{options.seed}"
    folder.mkdir(parents=True, exist_ok=True)
    names = [name for name in options.names if name in STUDIES]
    if not names:
        # These two have no cases to choose from.
        skipped = (scaling.cells, scaling.saves) if benchmark.chosen else ()
        names = [study.__name__ for study in USUAL if study not in skipped]
    for name in names:
        run_study(name, benchmark, conditions, folder)
    if benchmark.failures:
        sys.exit("\n".join(benchmark.failures))


if __name__ == "__main__":
    main()
