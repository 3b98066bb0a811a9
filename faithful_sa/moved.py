"""Where release 1 kept its solvers. Pickled results and users' `_target_`s still name these."""

import sys

from faithful_sa import solvers
from faithful_sa.solvers.exact import anderson, automatic, iteration, newton
from faithful_sa.solvers.sampled import robbins_monro, root_sa, sample_average, variance_reduced

_EXACT = (anderson, automatic, iteration, newton)
_SAMPLED = (robbins_monro, root_sa, sample_average, variance_reduced)

for _module in _EXACT + _SAMPLED:
    _name = _module.__name__.rpartition(".")[2]
    sys.modules[f"{solvers.__name__}.{_name}"] = _module
    setattr(solvers, _name, _module)
