import subprocess
import sys

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.problems import DETERMINISTIC, STOCHASTIC, close, harrison_kreps, name

DOTTIE = 0.7390851332151607  # the fixed point of the cosine


@pytest.mark.parametrize("solver", DETERMINISTIC, ids=name)
@pytest.mark.parametrize("cosine", [torch.cos, lambda v: np.cos(v.numpy())], ids=["torch", "numpy"])
def test_without_a_modulus_only_the_residual_is_known(solver, cosine):
    found = fsa.solve(fsa.System(encode=cosine, decode=lambda w: w, start=0.0), solver, tol=1e-12)
    close(found.v, DOTTIE, 1e-11)
    assert found.error_bound is None
    assert "Only the residual is known" in found.message


@pytest.mark.parametrize("solver", STOCHASTIC, ids=name)
def test_stochastic_solvers_run_on_functions_that_take_no_batch(solver):
    system = fsa.System(
        encode=lambda v: v.sum() / 4 + torch.ones(2), decode=abs, start=[0, 0], modulus=0.5
    )
    close(fsa.approximate(system.oracle(), solver, steps=2000, replicas=3).v_replicas, 2, 1e-5)


def test_a_false_modulus_is_refused():
    parts = {"encode": lambda v: 1 + 0.09 * v, "decode": lambda w: 10 * w, "start": [0.0]}
    with pytest.raises(ValueError, match=r"modulus is 0.5, but .* by 0.9\."):
        fsa.solve(fsa.System(**parts, modulus=0.5, decoder_modulus=10))
    with pytest.raises(ValueError, match="decoder_modulus is 1, but"):
        fsa.solve(fsa.System(**parts, modulus=0.9))
    found = fsa.solve(
        fsa.System(**parts, modulus=0.9, decoder_modulus=10), fsa.Iteration(), tol=1e-3
    )
    close(found.v, 100, found.error_bound)


def test_a_function_that_works_in_place():
    system = fsa.System(encode=lambda v: v.mul_(0.5).add_(1), decode=lambda w: w, start=[0.0])
    close(fsa.solve(system).v, 2, 1e-7)


def test_a_start_of_the_wrong_shape():
    with pytest.raises(ValueError, match="Give a start of the shape"):
        fsa.solve(fsa.System(encode=lambda v: v[:1], decode=abs, start=[0, 0]))


def test_calls_leave_global_state_and_arguments_alone():
    def state():
        legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
        return (
            legacy,
            torch.get_rng_state().tolist(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
        )

    before, start, model = state(), torch.ones(2, 2, dtype=torch.float64), harrison_kreps()
    fsa.solve(model, start=start)
    fsa.approximate(model.oracle(), steps=2000, start=start, confidence=0.9)
    assert state() == before
    assert (start == 1).all()


@pytest.mark.slow
def test_the_import_is_light():
    heavy = (
        "{'hydra', 'omegaconf', 'tensorboard', 'matplotlib', 'quantecon', 'gymnasium', 'pandas'}"
    )
    modules = "faithful_sa.files.records, faithful_sa.data.learning.learn"
    code = f"import sys, {modules}; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
