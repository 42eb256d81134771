"""Time mrijax, with no options, against the fastest peer at equal achieved error.

Name studies, workloads or both. By default it runs `speed` and `gradients` on all the workloads,
and `accelerator` if JAX has one. References and the peers' tolerances are kept in
results/bench-cache; every time is taken anew. The tables go to results/bench.
"""

import argparse
import time
from pathlib import Path

import jax

import mrijax
from experiments.bench import scaling, speed
from experiments.bench.case import NAMES, RESULTS, Case
from experiments.bench.process import device_name, run_pinned
from experiments.bench.report import markdown_table

STUDIES = {
    study.__name__: study
    for study in (
        *(speed.prepare, speed.ours, speed.speed, speed.first, speed.gradients, speed.chart),
        *(speed.accelerator, scaling.cores, scaling.sweep, scaling.memory, scaling.unknowns),
        scaling.stages,
    )
}


def parse_options() -> argparse.Namespace:
    """Read and check the command line."""
    studies = "\n".join(f"  {name:12} {study.__doc__}" for name, study in STUDIES.items())
    parser = argparse.ArgumentParser(
        prog="python -m experiments.bench",
        description=f"{__doc__}\nStudies:\n{studies}\n\nWorkloads: {', '.join(NAMES)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", help="studies and workloads")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--members", type=int, help="in place of each workload's own size")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in (*STUDIES, *NAMES)]:
        parser.error(f"{unknown[0]} is no study or workload; --help lists them")
    if options.seed < 0:
        parser.error(f"--seed must be 0 or more, not {options.seed}")
    if options.members is not None and options.members < 1:
        parser.error(f"--members must be 1 or more, not {options.members}")
    return options


def main() -> None:
    """Run the studies. This process only directs, and never starts a JAX backend."""
    options, device = parse_options(), run_pinned(device_name)
    chosen = [name for name in options.names if name in NAMES]
    cases = [Case(name, options.seed, options.members) for name in chosen or NAMES]
    usual = ["speed", "gradients"] + ([] if device.startswith("CPU") else ["accelerator"])
    conditions = f"{device}, JAX {jax.__version__}, seed {options.seed}."
    print(f"{conditions} The package is {Path(mrijax.__file__).resolve().parent}.", flush=True)
    folder = RESULTS / "bench" / f"jax-{jax.__version__}-seed-{options.seed}"
    folder.mkdir(parents=True, exist_ok=True)
    for name in [name for name in options.names if name in STUDIES] or usual:
        began, rows = time.perf_counter(), []
        for row in STUDIES[name](cases):
            print(markdown_table([row]).splitlines()[-1], flush=True)
            rows.append(row)
        text = f"## {name}\n\n{STUDIES[name].__doc__}\n{conditions}\n\n{markdown_table(rows)}\n"
        # A partial run must not overwrite the table of a whole one.
        parts = [name, *chosen, *([str(options.members)] if options.members else [])]
        (folder / f"{'-'.join(parts)}.md").write_text(text)
        print(f"\n{text}\n({time.perf_counter() - began:.0f} s)\n", flush=True)


if __name__ == "__main__":
    main()
