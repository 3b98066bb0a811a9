"""The types and defaults of the config. docs/running.md says what each key means.

A model or a solver is a `_target_` with its arguments, checked against its own signature.
"""

from dataclasses import dataclass, field, fields
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf


@dataclass
class OracleConfig:
    biased: bool = False
    batch: int = 1
    stratified: bool = False


@dataclass
class MethodConfig:
    """A method that runs beside the one that `solver` and `oracle` make."""

    solver: Any = MISSING
    oracle: OracleConfig = field(default_factory=OracleConfig)
    steps: int | None = None


@dataclass
class Config:
    model: Any = MISSING
    solver: Any = MISSING
    oracle: OracleConfig = field(default_factory=OracleConfig)
    methods: dict[str, MethodConfig | None] = field(default_factory=dict)
    study: Any = None
    seed: int = 0
    steps: int | float = 20_000  # so that 1e5 will do
    replicas: int = 16
    confidence: float | None = None
    simultaneous: bool = False
    tol: float | None = None
    max_steps: int | float | None = None
    dtype: str = "float64"
    threads: int = 1
    memory_limit_gb: float | None = None
    log_every: int | None = None
    tensorboard: bool = True
    figures: bool = True
    checkpoint_seconds: float = 60.0
    resume: str | None = None


# These change no result, so a resumed run may change them, and a report ignores them.
FREE_KEYS = (
    "resume",
    "checkpoint_seconds",
    "log_every",
    "memory_limit_gb",
    "tensorboard",
    "figures",
)


def register_schema() -> None:
    ConfigStore.instance().store(name="schema", node=Config)


def typed(schema: type, settings: dict[str, Any], prefix: str = "") -> Any:
    """An instance of the dataclass `schema`. Hydra lets `+key=…` add any key; this does not."""
    known = [item.name for item in fields(schema)]
    for key in settings.keys() - known:
        raise ValueError(f"{prefix}{key} is not a config key. The keys are: {', '.join(known)}.")
    for item in fields(schema):
        if item.default_factory is list and not isinstance(settings.get(item.name, []), list):
            raise ValueError(f"{prefix}{item.name} must be a list, in square brackets.")
    return OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(schema), settings))


def flatten(settings: Any, prefix: str = "") -> dict[str, Any]:
    if not isinstance(settings, dict):
        return {prefix[:-1]: settings}
    return {k: v for key in settings for k, v in flatten(settings[key], f"{prefix}{key}.").items()}
