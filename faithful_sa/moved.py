"""Where earlier releases kept some classes. Pickled results and `_target_`s still name these."""

import sys
from types import ModuleType

from faithful_sa.data.estimation import estimation
from faithful_sa.data.learning import learned
from faithful_sa.solvers.exact import anderson, automatic, iteration, newton
from faithful_sa.solvers.sampled import robbins_monro, root_sa, sample_average, variance_reduced
from faithful_sa.user_oracle.newton import stochastic_newton

_OLD_NAMES = {
    "faithful_sa.solvers.anderson": anderson,
    "faithful_sa.solvers.automatic": automatic,
    "faithful_sa.solvers.iteration": iteration,
    "faithful_sa.solvers.newton": newton,
    "faithful_sa.solvers.robbins_monro": robbins_monro,
    "faithful_sa.solvers.root_sa": root_sa,
    "faithful_sa.solvers.sample_average": sample_average,
    "faithful_sa.solvers.variance_reduced": variance_reduced,
    "faithful_sa.solvers.sampled.stochastic_newton": stochastic_newton,
    "faithful_sa.data.estimation.result": estimation,
    "faithful_sa.data.learning.result": learned,
}


def _alias(old_name: str, module: ModuleType) -> None:
    """Make `module` importable under its old name, and an attribute of its old package."""
    package, _, attribute = old_name.rpartition(".")
    sys.modules[old_name] = module
    setattr(sys.modules[package], attribute, module)


for _old_name, _module in _OLD_NAMES.items():
    _alias(_old_name, _module)
