"""The search for wrong successes: its answers, its verdicts, and a sample of it.

The seed is one that the manual's tally does not use.
"""

from functools import partial

import numpy as np
import pytest

import mrijax
from experiments.search import cases, judge, peer, trial
from experiments.search.family import Outcome

SEED = 7
# The answers of the spellings are SciPy's already.
FAMILIES = [name for name in cases.families(SEED) if "spelling" not in name]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_known_answers_are_those_that_scipy_finds(family):
    case = cases.named(f"{family}/split", SEED)
    draws = [case.draw(SEED, index) for index in range(12)]
    errors = []
    for numbers in [numbers for numbers in draws if not case.family.piles_up(numbers)][:3]:
        model = case.family.model(np, numbers)
        # The long steps of DOP853 pass over events.
        explicit = "RK45" if model.events else "DOP853"
        method = "BDF" if case.family.is_stiff(numbers) else explicit
        atol = 1e-20 if "ignition" in family else 1e-10
        found = peer.outcome(model, method, rtol=1e-8, atol=atol)
        truth = case.family.truth(numbers)
        errors.append(judge.errors(case, numbers, found, truth).max() if found else np.inf)
    assert np.median(errors) < 100


def test_every_default_case_has_a_valid_name():
    assert [cases.named(name, SEED).name for name in cases.SHARES] == list(cases.SHARES)


@pytest.mark.parametrize("name", ["balls/split", "ball/float32", "spiking/split/reverse"])
def test_a_bad_name_is_refused(name):
    with pytest.raises(ValueError, match=name.split("/")[0]):
        cases.named(name, SEED)


@pytest.mark.parametrize(
    ("value_factor", "derivative_factor", "status", "kinds"),
    [
        (1, 1, mrijax.Status.SUCCESS, []),
        (1.01, 1, mrijax.Status.SUCCESS, ["wrong value"]),
        (np.nan, 1, mrijax.Status.SUCCESS, ["wrong value"]),
        (1, 1.01, mrijax.Status.SUCCESS, ["wrong derivative"]),
        (1, np.nan, mrijax.Status.SUCCESS, ["NaN derivative"]),
        (1, 1, mrijax.Status.EVENTS_PILED_UP, ["failure"]),
    ],
)
def test_the_verdict_on_a_scripted_result(value_factor, derivative_factor, status, kinds):
    """A ball falls for a second from 5 m under a gravity of 8, and does not reach the floor."""
    case = cases.named("ball/split/reverse", SEED)
    numbers = case.draw(SEED, 0)._replace(
        ts=np.array([0.0, 1.0]), gravity=8.0, height=5.0, floor=0.0, floor_speed=0.0, kick_time=-1.0
    )
    ys = np.array([[5.0, 0.0], [1.0, -8.0]])
    by_gravity = trial.total(np.array([[-4.0, -8.0]]))
    scripted = trial.Trial(
        outcome=Outcome(value_factor * ys, 1.0),
        success=status == mrijax.Status.SUCCESS,
        status=status,
        derivative=derivative_factor * by_gravity,
    )
    findings = judge.judge(case, {0: numbers}, {0: scripted}).findings
    assert [finding.kind for finding in findings] == kinds
    assert all(finding.peer.is_right for finding in findings)


@pytest.mark.parametrize(
    ("derivative", "is_right"),
    [(0.2, True), (0.5, True), (0.8, True), (0.0, True), (0.1, True), (-0.1, False), (1.1, False)],
)
def test_where_two_kinks_meet_the_derivative_of_any_piece_is_right(derivative, is_right):
    """An infusion starts with the solve, and ends just as an impulse scales the store by 0.8.

    By its start, the store has the derivative -0.8 from above and 0 from below. By its end, it has
    1 and 0.8. So the two sides are 0.2 and 0.8, but with any lag they are 0.2 and 0.
    """
    case = cases.named("doses/split/forward", SEED)
    store = np.array([0, 0, 1.0, 0])
    numbers = case.draw(SEED, 0)._replace(
        span=1.0,
        scale=1.0,
        ts=np.array([0.0, 1.0]),
        slow=np.zeros((4, 4)),
        leak=0.0,
        coupling=0.0,
        source=0 * store,
        wave=0 * store,
        pair=np.diag([-1.0, -2.0]),
        start=np.array([1.0, 1, 0, 0]),
        lag=0.0,
        infusion_starts=np.array([-5.0, 0.0]),
        infusion_length=0.5,
        infusions=np.array([store, store]),
        impulse_times=np.array([-5.0, 0.5]),
        impulse_factors=np.array([1 - 0.2 * store] * 2),
        impulse_amounts=np.zeros((2, 4)),
    )
    index = case.family.parameters.index("infusion")
    scripted = trial.Trial(
        outcome=case.family.truth(numbers),
        success=True,
        status=mrijax.Status.SUCCESS,
        derivative=derivative * trial.total(store[None]),
    )
    tally = judge.judge(case, {index: numbers}, {index: scripted})
    assert tally.derivatives == 1
    assert (tally.findings == []) == is_right


@pytest.mark.parametrize("call", ["marked", "found"])
def test_the_solver_takes_the_part_that_a_call_is_meant_to_offer(call):
    case = cases.named(f"modulated/{call}", SEED)
    report = mrijax.explain(partial(trial.solve, case), case.draw(SEED, 0))
    assert f"part {call}" in str(report)


SAMPLED = [
    "slow-forcing/split",
    "slow-forcing/marked",
    "nonlinear-pair/split",
    "linear-events/split",
    "store/whole/float32",
    "ball/split/float32",
    "rectified/marked",
    "doses/whole/forward",
]


@pytest.mark.quick("slow-forcing/split")
@pytest.mark.parametrize("name", SAMPLED)
def test_nothing_goes_wrong_that_scipy_gets_right(name):
    case = cases.named(name, SEED)
    tally = judge.search(case, SEED, count=60)
    assert [finding for finding in tally.findings if finding.peer.is_right] == []
    assert len(tally.findings) <= 6
    assert tally.values == 60
    assert tally.derivatives >= (30 if case.mode else 0)
