"""The study's tables, figures and comparison, on made-up runs with known answers."""

import math

import pytest

from experiments.paper import brusselator, compare, published, study, tables
from experiments.paper.__main__ import regenerate

CASE = {"problem": "Kaps", "method": "ERK33", "tol": 1e-3}
BASELINE = CASE | {"slow_evals": 10, "fast_evals": 100}


def run(controller="PIMR", strategy="LASA-mean", **changes):
    counts = {"slow_evals": 20, "fast_evals": 300, "steps": 6, "rejected_steps": 1}
    names = {"controller": controller, "strategy": strategy, "failed": 0, "error": 1e-4}
    return CASE | names | counts | {"slow_evals_opt": 10, "fast_evals_opt": 100} | changes


def test_the_full_scope_is_the_papers_72_cases():
    assert sum(len(tolerances) for _, _, tolerances in study.FULL.pairs()) == 72


def test_means_count_a_failed_run_and_average_the_rest():
    runs = [run(), run(error=1e-6, slow_evals=40), run(failed=1, error=math.nan)]
    assert tables.means_by("controller", runs) == {"PIMR": pytest.approx((-2, 3, 3, 1))}


@pytest.mark.parametrize(
    ("changes", "reproduced"),
    [
        ({"error": 1.9e-4, "slow_evals": 10, "fast_evals": 329}, 1),
        ({"error": 2.1e-4}, 0),
        ({"error": 0.4e-4}, 0),
        ({"slow_evals": 23}, 0),
        ({"fast_evals": 331}, 0),
        ({"failed": 1}, 0),
    ],
)
def test_a_run_is_reproduced_only_within_the_margins(changes, reproduced):
    assert compare.compare_runs([run(**changes)], [run()])[0]["reproduced"] == reproduced


def test_comparison_names_what_is_missing(tmp_path):
    with pytest.raises(SystemExit, match="optimal_costs.csv does not exist"):
        compare.main([str(tmp_path)])
    with pytest.raises(SystemExit, match="1 rows are in one table but not the other"):
        compare.compare_runs([run()], [run("PIDMR")])


def test_a_study_is_drawn_and_compared_with_its_failures_shown(tmp_path, monkeypatch, capsys):
    controllers = [run(name) for name in published.CONTROLLER_MEANS] + [run("I", failed=1, tol=1)]
    strategies = [run(strategy=name) for name in published.STRATEGY_MEANS]
    baselines = [BASELINE, BASELINE | {"tol": 1}]
    costs = [run(name) for name in published.BRUSSELATOR_SLOW_EVALS]
    steps = [{"controller": row["controller"], "t": 1.0, "H": 0.01, "M": 2} for row in costs]
    monkeypatch.setattr(study, "run", lambda *_: (baselines, controllers, strategies))
    monkeypatch.setattr(brusselator, "runs", lambda: (costs, steps))
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    regenerate(study.QUICK, ours)
    assert len(list(ours.glob("*.png"))) == 6
    assert "| Kaps    | ERK33  | 1   | I " in capsys.readouterr().out

    tables.write(
        theirs / "optimal_costs.csv", [b | {"fast_evals_recounted": 200} for b in baselines]
    )
    tables.write(theirs / "controller_results.csv", controllers)
    tables.write(theirs / "strategy_results.csv", [row | {"error": 1.0} for row in strategies])
    compare.main([str(theirs), "--results", str(ours)])
    printed = capsys.readouterr().out
    assert "slow_ratio is within 10% of 1 in 2 of 2" in printed
    assert "fast_ratio is within 10% of 1 in 0 of 2" in printed
    assert all(row["reproduced"] for row in tables.read(ours / "controller_compared.csv"))
    assert not any(row["reproduced"] for row in tables.read(ours / "strategy_compared.csv"))
