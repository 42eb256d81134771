"""The studies that compare solvers at equal achieved error. Each gives the rows of one table."""

from experiments.bench import case as catalogue
from experiments.bench.benchmark import Benchmark, Timing
from experiments.bench.case import Case
from experiments.bench.gradients import CASES as GRADIENT_CASES
from experiments.bench.measure import contenders
from experiments.bench.peers import COMPILED, PEERS
from experiments.bench.reference import load_reference, load_sensitivity
from experiments.bench.report import Row, Rows, short
from experiments.bench.solvers import MARKED, SPLIT, WHOLE, Candidate


def _peer_lists(name: str) -> list[list[Candidate]]:
    """Where a model has a further peer, the faster of CVODE and LSODA still gets its row."""
    if name not in PEERS:
        return []
    has_further = name in catalogue.MODELS and not set(PEERS[name]) <= set(COMPILED)
    return [PEERS[name], COMPILED] if has_further else [PEERS[name]]


def _prepare(case: Case) -> Row:
    row: Row = {"Case": f"`{case.name}`"}
    row["Reference good to"] = short(load_reference(case.sample).uncertainty)
    if case.name in GRADIENT_CASES:
        load_sensitivity(case, moves_start=True)
        load_sensitivity(case, moves_start=False)
    row["Contenders"] = "; ".join(
        f"{contender.candidate} ({contender.cpu_ms:.3g} ms at {short(target)})"
        for candidates in _peer_lists(case.name)
        for target in case.targets
        for contender in contenders(case, target, candidates)
    )
    return row


def prepare(benchmark: Benchmark) -> Rows:
    """References, and each peer's tolerance. They are kept on disk, and need no quiet machine."""
    for case in benchmark.cases(catalogue.DEFINITIONS):
        yield benchmark.alone(_prepare, case) or {"Case": f"`{case.name}`"}


def _against(theirs: Timing, ours: Timing) -> Row:
    return {
        "Peer": theirs.solver,
        "Peer, ms": theirs.ms,
        "mrijax, ms": ours.ms,
        "Ratio": theirs.ms / ours.ms,
        "First call, s": ours.compile_seconds,
    }


def models(benchmark: Benchmark) -> Rows:
    """Published models as one function, against compiled solvers."""
    for case in benchmark.cases(catalogue.MODELS):
        for candidates in _peer_lists(case.name):
            for target in case.targets:
                theirs = benchmark.peer(case, target, candidates)
                ours = benchmark.ours(case, WHOLE, target)
                yield {"Model": f"`{case.name}`", "Error": short(target)} | _against(theirs, ours)


def costly(benchmark: Benchmark) -> Rows:
    """One function with a costly part, marked and unmarked, against Diffrax."""
    for case in benchmark.cases(catalogue.COSTLY):
        for candidate in _forms(case.name):
            row: Row = {"Model": f"`{case.name}`", "Marked": "yes" if candidate.form else "no"}
            yield row | _against(benchmark.peer(case), benchmark.ours(case, candidate))


def training(benchmark: Benchmark) -> Rows:
    """The gradient of a batch's loss by the weights of a network, against Diffrax."""
    for case in benchmark.cases(catalogue.TRAINING):
        candidate = _forms(case.name)[0]
        row: Row = {"Gradient of": f"`{case.name.removesuffix('_training')}`"}
        yield row | _against(benchmark.peer(case), benchmark.ours(case, candidate))


def workloads(benchmark: Benchmark) -> Rows:
    """Eight ensembles that are split by hand, each against its fastest peer."""
    for case in benchmark.cases(catalogue.WORKLOADS):
        row: Row = {"Workload": f"`{case.name}`"}
        yield row | _against(benchmark.peer(case), benchmark.ours(case, SPLIT))


def marks(benchmark: Benchmark) -> Rows:
    """One function with its slow term marked, against the same equation split by hand."""
    for case in benchmark.cases(["planets", "network", "chip"]):
        marked = benchmark.ours(case, MARKED)
        split = benchmark.ours(case, SPLIT)
        yield {
            "Workload": f"`{case.name}`",
            "Marked, ms": marked.ms,
            "Marked over split": marked.ms / split.ms,
        }


def splits(benchmark: Benchmark) -> Rows:
    """A poor split, against the same equation as one function."""
    for case in benchmark.cases(catalogue.POOR_SPLITS):
        split = benchmark.ours(case, SPLIT)
        whole = benchmark.ours(case, WHOLE)
        yield {
            "Model": f"`{case.name.removesuffix('_split')}`",
            "Poorly split, ms": split.ms,
            "One function, ms": whole.ms,
            "Split over one function": split.ms / whole.ms,
        }


def baseline(benchmark: Benchmark) -> Rows:
    """The split workloads, against the version of mrijax that `--baseline` names."""
    for case in benchmark.cases(catalogue.WORKLOADS):
        then = benchmark.ours(case, SPLIT._replace(package=benchmark.baseline))
        now = benchmark.ours(case, SPLIT)
        yield {
            "Workload": f"`{case.name}`",
            "Baseline, ms": then.ms,
            "Now, ms": now.ms,
            "Now over baseline": now.ms / then.ms,
            "Baseline's first call, s": then.compile_seconds,
            "First call, s": now.compile_seconds,
        }


def _forms(name: str) -> list[Candidate]:
    """The forms of one function with a costly part. A plain neural ODE has nothing to mark."""
    return [WHOLE] if name.startswith("neural_ode") else [MARKED, WHOLE]


def _usual_form(name: str) -> Candidate:
    if name in catalogue.WORKLOADS | catalogue.POOR_SPLITS:
        return SPLIT
    return WHOLE if name in catalogue.MODELS else _forms(name)[0]


def ours(benchmark: Benchmark) -> Rows:
    """mrijax with no peer: split if the case has a split, or else marked if it has a mark."""
    usual = catalogue.MODELS | catalogue.COSTLY | catalogue.WORKLOADS
    for case in benchmark.cases(catalogue.DEFINITIONS if benchmark.chosen else usual):
        for target in case.targets:
            timing = benchmark.ours(case, _usual_form(case.name), target)
            yield {
                "Case": f"`{case.name}`",
                "Error": short(target),
                "mrijax, ms": timing.ms,
                "First call, s": timing.compile_seconds,
            }
