"""Time against error, on either side of each target."""

from experiments.bench.benchmark import Benchmark
from experiments.bench.case import RESULTS, WORKLOADS, Case
from experiments.bench.measure import Run, Runner, contenders
from experiments.bench.peers import PEERS
from experiments.bench.report import Rows
from experiments.bench.search import PER_DECADE, TIGHTEST, index_of
from experiments.bench.solvers import SPLIT

Curves = dict[str, list[Run]]


def chart(benchmark: Benchmark) -> Rows:
    """CPU time against error on the split workloads, drawn to results/work_precision.png."""
    panels = {case: benchmark.alone(_curves, case) or {} for case in benchmark.cases(WORKLOADS)}
    for case, curves in panels.items():
        for label, runs in curves.items():
            points = ", ".join(f"{run.cpu_ms:.3g} ms at {run.error:.1e}" for run in runs)
            yield {"Workload": f"`{case.name}`", "Solver": label, "Points": points}
    if panels:
        _draw(panels)


def _curves(case: Case) -> Curves:
    """Runs at whole decades around the loosest tolerance that reaches the target."""
    (target,) = case.targets
    fastest = sorted(contenders(case, target, PEERS[case.name]), key=lambda one: one.cpu_ms)[:1]
    starts = {SPLIT: index_of(target)} | {one.candidate: one.point for one in fastest}
    curves = {}
    for candidate, start in starts.items():
        runner = Runner.of(case, candidate)
        middle = runner.loosest(target, start) or TIGHTEST
        points = [middle + decades * PER_DECADE for decades in (-2, -1, 0, 1)]
        curves[str(candidate)] = [runner.time(point) for point in points if 0 < point <= TIGHTEST]
    return curves


def _draw(panels: dict[Case, Curves]) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    columns = min(4, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(3.3 * columns, 3 * rows), layout="constrained")
    for position, (case, curves) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, position, xscale="log", yscale="log")
        for label, runs in curves.items():
            errors = [run.error for run in runs]
            axes.plot(errors, [run.cpu_ms for run in runs], "o-", ms=4, label=label)
        axes.axvline(case.targets[0], color="gray", linestyle=":")
        axes.set(title=case.name, xlabel="achieved error", ylabel="ms per member")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.legend(fontsize="x-small")
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "work_precision.png", dpi=100)
