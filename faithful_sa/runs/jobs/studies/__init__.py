"""Experiments that are more than methods on one model. The config key `study` selects one.

A study is a dataclass of settings. Its `prepare` checks them, and returns the work to be done.
"""

from collections.abc import Callable, Iterable

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.runs.config.schema import Config, typed
from faithful_sa.runs.jobs.studies.asset_scaling import AssetScaling
from faithful_sa.runs.jobs.studies.continuous_beliefs import ContinuousBeliefs
from faithful_sa.runs.jobs.studies.continuous_option import ContinuousOption
from faithful_sa.runs.jobs.studies.countries import Countries
from faithful_sa.runs.jobs.studies.economy import EconomyStudy
from faithful_sa.runs.jobs.studies.efficiency import Efficiency
from faithful_sa.runs.jobs.studies.estimation import MaximumLikelihood, MethodOfMoments
from faithful_sa.runs.jobs.studies.game_gain import GameGain
from faithful_sa.runs.jobs.studies.learning import Learning
from faithful_sa.runs.jobs.studies.local_stability import LocalStability
from faithful_sa.runs.jobs.studies.patient_firm import Monotonicity
from faithful_sa.runs.jobs.studies.real_option_gain import RealOptionGain
from faithful_sa.runs.jobs.studies.recursive_bias import RecursiveBias
from faithful_sa.runs.jobs.studies.solver_comparison import SolverComparison
from faithful_sa.runs.output.folder import Folder

_SAMPLING = ("model", "seed", "solver", "oracle", "steps", "replicas")
_INTERVALS = ("confidence", "simultaneous", "tol", "max_steps")
_OF_METHODS = (*_SAMPLING, *_INTERVALS, "methods", "dtype", "engine", "log_every")
_OPTIONAL = (*_OF_METHODS, "data", "cluster")

# Each study, and those of the optional keys that it reads.
_STUDIES: dict[str, tuple[type, tuple[str, ...]]] = {
    "asset_pricing": (AssetScaling, ("model",)),
    "continuous_beliefs": (ContinuousBeliefs, ("seed",)),
    "continuous_option": (ContinuousOption, ("seed", "confidence")),
    "countries": (Countries, ("seed", "confidence")),
    "equilibrium": (EconomyStudy, ("model",)),
    "game": (GameGain, ("model",)),
    "learn": (Learning, ("confidence",)),
    "local_stability": (LocalStability, ("seed",)),
    "maximum_likelihood": (MaximumLikelihood, ("model",)),
    "method_of_moments": (MethodOfMoments, ("model",)),
    "monotonicity": (Monotonicity, ("model", "seed")),
    "real_option": (RealOptionGain, ("model",)),
    "recursive_bias": (RecursiveBias, _SAMPLING),
    "solver_comparison": (SolverComparison, tuple(key for key in _OF_METHODS if key != "model")),
    "textbook": (Efficiency, ("seed", "steps", "replicas")),
}


def prepare(config: Config, overridden: Iterable[str]) -> Callable[[Folder], float]:
    settings = dict(config.study) if isinstance(config.study, dict) else {}
    name = settings.pop("name", None)
    if name not in _STUDIES:
        raise ValueError(f"study.name must be one of {', '.join(_STUDIES)}, not {name!r}.")
    study, read = _STUDIES[name]
    for key in overridden:
        if key.split(".")[0] in set(_OPTIONAL) - set(read):
            warn(f"{key} has no effect on the study {name}.", InputWarning)
    return typed(study, settings, "study.").prepare(config)
