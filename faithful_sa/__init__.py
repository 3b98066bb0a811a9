"""Fixed points and stochastic approximation for systems that factor as S = D∘E."""

from faithful_sa import models, moved  # noqa: F401
from faithful_sa.analysis.bias import biased_fixed_point
from faithful_sa.analysis.factorisation import check_factorisation
from faithful_sa.analysis.limit import statistical_limit
from faithful_sa.analysis.monotonicity import check_monotonicity
from faithful_sa.approximation.approximate import approximate
from faithful_sa.core.errors import (
    AccuracyWarning,
    ConvergenceError,
    DerivativeWarning,
    FaithfulWarning,
    GridWarning,
    InputWarning,
)
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.results import Estimate, Solution
from faithful_sa.core.system import System
from faithful_sa.data.estimation.moments.method import method_of_moments
from faithful_sa.data.estimation.nested_fixed_point import maximum_likelihood
from faithful_sa.data.learning.learn import learn
from faithful_sa.economy.markets import equilibrium
from faithful_sa.files.arrays import read_array
from faithful_sa.files.results import load_run
from faithful_sa.fitting.fit import fit, load_fit
from faithful_sa.markov.discretise import (
    lognormal_quadrature,
    normal_quadrature,
    rouwenhorst,
    tauchen,
)
from faithful_sa.markov.kronecker import KroneckerKernel
from faithful_sa.markov.stored import DenseKernel, SparseKernel
from faithful_sa.models.simulator import Simulator
from faithful_sa.program.preferences import EpsteinZin, RiskSensitive
from faithful_sa.program.program import Program
from faithful_sa.program.variables import Continuous, Interval, Markov, log_grid
from faithful_sa.solvers.exact.anderson import Anderson
from faithful_sa.solvers.exact.iteration import Iteration
from faithful_sa.solvers.exact.newton import Newton
from faithful_sa.solvers.exact.solve import solve
from faithful_sa.solvers.sampled.robbins_monro import RobbinsMonro
from faithful_sa.solvers.sampled.root_sa import RootSA
from faithful_sa.solvers.sampled.sample_average import SampleAverage
from faithful_sa.solvers.sampled.variance_reduced import VarianceReduced
from faithful_sa.user_oracle.newton.stochastic_newton import StochasticNewton

__version__ = "0.4.0"

__all__ = [
    "AccuracyWarning",
    "Anderson",
    "Continuous",
    "ConvergenceError",
    "DenseKernel",
    "DerivativeWarning",
    "EpsteinZin",
    "Estimate",
    "FaithfulWarning",
    "GridWarning",
    "InputWarning",
    "Interval",
    "Iteration",
    "KroneckerKernel",
    "Markov",
    "Newton",
    "Oracle",
    "Program",
    "RiskSensitive",
    "RobbinsMonro",
    "RootSA",
    "SampleAverage",
    "Simulator",
    "Solution",
    "SparseKernel",
    "StochasticNewton",
    "System",
    "VarianceReduced",
    "approximate",
    "biased_fixed_point",
    "check_factorisation",
    "check_monotonicity",
    "equilibrium",
    "fit",
    "learn",
    "load_fit",
    "load_run",
    "log_grid",
    "lognormal_quadrature",
    "maximum_likelihood",
    "method_of_moments",
    "models",
    "normal_quadrature",
    "read_array",
    "rouwenhorst",
    "solve",
    "statistical_limit",
    "tauchen",
]
