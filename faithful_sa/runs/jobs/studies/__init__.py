"""Experiments that are more than methods on one model. The config key `study` selects one.

A study is a dataclass of settings. Its `prepare` checks them, and returns the work to be done.
"""

import warnings
from collections.abc import Callable, Iterable

from faithful_sa.runs.config.schema import Config, typed
from faithful_sa.runs.jobs.studies.asset_scaling import AssetScaling
from faithful_sa.runs.jobs.studies.continuous_beliefs import ContinuousBeliefs
from faithful_sa.runs.jobs.studies.continuous_option import ContinuousOption
from faithful_sa.runs.jobs.studies.economy import EconomyStudy
from faithful_sa.runs.jobs.studies.efficiency import Efficiency
from faithful_sa.runs.jobs.studies.game_gain import GameGain
from faithful_sa.runs.jobs.studies.learning import Learning
from faithful_sa.runs.jobs.studies.local_stability import LocalStability
from faithful_sa.runs.jobs.studies.maximum_likelihood import MaximumLikelihood
from faithful_sa.runs.jobs.studies.patient_firm import Monotonicity
from faithful_sa.runs.jobs.studies.real_option_gain import RealOptionGain
from faithful_sa.runs.jobs.studies.recursive_bias import RecursiveBias
from faithful_sa.runs.jobs.studies.solver_comparison import SolverComparison
from faithful_sa.runs.output.folder import Folder

_STUDIES = {
    "asset_pricing": AssetScaling,
    "continuous_beliefs": ContinuousBeliefs,
    "continuous_option": ContinuousOption,
    "equilibrium": EconomyStudy,
    "game": GameGain,
    "learn": Learning,
    "local_stability": LocalStability,
    "maximum_likelihood": MaximumLikelihood,
    "monotonicity": Monotonicity,
    "real_option": RealOptionGain,
    "recursive_bias": RecursiveBias,
    "solver_comparison": SolverComparison,
    "textbook": Efficiency,
}


_METHOD_KEYS = ("solver", "oracle", "methods", "steps", "replicas", "confidence", "tol", "dtype")
_UNUSED = {
    "continuous_beliefs": ("model", *_METHOD_KEYS),
    "continuous_option": ("model", *(k for k in _METHOD_KEYS if k != "confidence")),
    "recursive_bias": ("methods", "confidence", "tol", "dtype"),
    "solver_comparison": ("model",),
    "textbook": ("model", *(k for k in _METHOD_KEYS if k not in ("steps", "replicas"))),
    "local_stability": ("model", *_METHOD_KEYS),
    "learn": ("model", "seed", "simultaneous", *(k for k in _METHOD_KEYS if k != "confidence")),
}


def prepare(config: Config, overridden: Iterable[str]) -> Callable[[Folder], float]:
    settings = dict(config.study) if isinstance(config.study, dict) else {}
    name = settings.pop("name", None)
    if name not in _STUDIES:
        raise ValueError(f"study.name must be one of {', '.join(_STUDIES)}, not {name!r}.")
    for key in overridden:
        if key.split(".")[0] in _UNUSED.get(name, _METHOD_KEYS):
            warnings.warn(f"{key} has no effect on the study {name}.", stacklevel=2)
    return typed(_STUDIES[name], settings, "study.").prepare(config)
