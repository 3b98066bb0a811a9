"""Where earlier releases kept some classes. Pickled results and `_target_`s still name these."""

import sys

from faithful_sa import solvers
from faithful_sa.data.estimation import estimation
from faithful_sa.data.learning import learned
from faithful_sa.solvers.exact import anderson, automatic, iteration, newton
from faithful_sa.solvers.sampled import robbins_monro, root_sa, sample_average, variance_reduced

_EXACT = (anderson, automatic, iteration, newton)
_SAMPLED = (robbins_monro, root_sa, sample_average, variance_reduced)

for _module in _EXACT + _SAMPLED:
    _name = _module.__name__.rpartition(".")[2]
    sys.modules[f"{solvers.__name__}.{_name}"] = _module
    setattr(solvers, _name, _module)

for _module in (estimation, learned):
    sys.modules[f"{_module.__package__}.result"] = _module
