import numpy as np
import torch

import faithful_sa as fsa
from faithful_sa.models.examples import real_option
from tests.problems import CASES, mdp_case


def test_every_model_passes_against_the_papers_S():
    for make in CASES:
        case = make(np.random.default_rng(1))
        report = fsa.check_factorisation(case.model, S=lambda v, S=case.S: S(v.numpy()), samples=10)
        assert report, str(report)
        assert "evidence, and no proof" in repr(report)


def test_a_slightly_wrong_T_fails():
    model = mdp_case(np.random.default_rng(1)).model
    report = fsa.check_factorisation(model, T=lambda w: model.T(w) + 1e-4, samples=5)
    assert report.failures[0].claim == "T = E∘D"


def test_the_footnotes_semiconjugacy_is_rejected():
    v_star, w_star = torch.tensor([1.0, 2.0]).double(), torch.tensor([3.0]).double()
    E, D, S, T = (lambda v: w_star), (lambda w: v_star), (lambda v: v), (lambda w: w_star)
    report = fsa.check_factorisation(fsa.System(encode=E, decode=D, start=[0.0]), S=S, T=T)
    assert not report
    failure = report.failures[0]
    v = failure.counterexample["v"]
    assert failure.claim == "S = D∘E"
    assert torch.equal(E(S(v)), T(E(v)))
    assert not torch.equal(S(v), D(E(v)))


def test_local_stability_transfers_at_two_fixed_points():
    system = fsa.System(
        encode=lambda v: v.mean()[None], decode=lambda w: (2 * w).tanh().repeat(3), start=[0.0]
    )
    report = fsa.check_factorisation(system, starts=[-1, 1, 0])
    assert report
    attracting = [f.claim[:12] for f in report.findings if "attracts" in f.claim]
    assert attracting == ["from start 0", "from start 1"]  # the fixed point 0 repels


def test_patience_raises_the_option_value():
    family = [real_option(shock_points=2, beta_min=low) for low in (0.05, 0.9)]
    report = fsa.check_monotonicity(family, nonnegative=True)
    assert (bool(report), report.hypotheses_hold, report.ordered) == (True, True, True)
    assert not fsa.check_monotonicity(family[::-1], nonnegative=True).ordered
    off_the_cone = [
        fsa.models.RealOption(kernel=[[1]], shock_weights=[1], payoff=0, discount=b, cost=-1)
        for b in (0.5, 0.6)
    ]
    report = fsa.check_monotonicity(off_the_cone)
    assert (report.hypotheses_hold, report.ordered) == (False, True)
    assert report.failures[0].counterexample["point"] < 0
    assert "\nFAILS  " in "\n" + repr(report)


def test_a_negative_cross_effect_comes_with_its_counterexample():
    A = torch.tensor([[0.5, -0.01], [0.2, 0.3]]).double()
    family = [
        fsa.System(encode=lambda v, c=c: A @ v + c, decode=lambda w: w, start=[0, 0])
        for c in (0, 1)
    ]
    example = fsa.check_monotonicity(family).failures[0].counterexample
    assert (example["lower"] <= example["higher"]).all()
    assert (A @ example["lower"] > A @ example["higher"]).any()
