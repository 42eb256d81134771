"""Count the successes that are more than 1000 tolerances from the truth, and the failures.

The exit status is 1 if a success is wrong on a draw that SciPy gets right.
"""

import argparse
import math
import sys

import jax
import numpy as np

from experiments.search import cases, judge, trial

HEADER = """\
| Case | Draws | Derivatives | Wrong | Wrong, SciPy right | Failed | Failed, SciPy right |
|---|---|---|---|---|---|---|"""


def counts(tally: judge.Tally) -> dict[str, int]:
    """A row of the table. A derivative that is NaN counts as a failure."""
    wrong = [finding for finding in tally.findings if finding.kind.startswith("wrong")]
    failed = [finding for finding in tally.findings if finding not in wrong]
    return {
        "draws": tally.values,
        "derivatives": tally.derivatives,
        "wrong": len(wrong),
        "wrong alone": sum(finding.peer.is_right for finding in wrong),
        "failed": len(failed),
        "failed alone": sum(finding.peer.is_right for finding in failed),
    }


def main() -> None:
    """Print a Markdown table, and on standard error a line for each draw that went wrong."""
    parser = argparse.ArgumentParser("python -m experiments.search", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=10_000, help="in all")
    parser.add_argument(
        "--cases",
        nargs="+",
        help="such as ball/marked/float32/reverse; they share the draws equally",
    )
    options = parser.parse_args()
    shares = dict.fromkeys(options.cases, 1) if options.cases else cases.SHARES
    try:
        chosen = [cases.named(name, options.seed) for name in shares]
    except ValueError as error:
        parser.error(str(error))
    jax.config.update("jax_enable_x64", True)
    print(HEADER)
    totals = counts(judge.Tally(values=0, derivatives=0, findings=[]))
    for case in chosen:
        if not trial.is_supported(case):
            print(f"{case.name} is left out: this mrijax has no such call.", file=sys.stderr)
            continue
        count = math.ceil(options.draws * shares[case.name] / sum(shares.values()))
        tally = judge.search(case, options.seed, count)
        row = counts(tally)
        totals = {column: totals[column] + row[column] for column in row}
        print(f"| `{case.name}` | {' | '.join(map(str, row.values()))} |", flush=True)
        for finding in tally.findings:
            peer = "fails" if np.isinf(finding.peer.error) else f"{finding.peer.error:.3g}"
            label = f"{case.name}, draw {finding.index_of_draw}"
            print(f"{label}: {finding.kind}, {finding.detail}; SciPy {peer}", file=sys.stderr)
    print(f"| All | {' | '.join(map(str, totals.values()))} |")
    sys.exit(int(totals["wrong alone"] > 0))


if __name__ == "__main__":
    main()
