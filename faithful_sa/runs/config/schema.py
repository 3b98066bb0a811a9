"""The types and defaults of the config. docs/reference/command.md says what each key means.

A model or a solver is a `_target_` with its arguments, checked against its own signature.
"""

from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Annotated, Any, get_args, get_origin

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

# Hydra would refuse 1e2 for an int. So it takes anything, and `whole_numbers` makes the int.
Whole = Annotated[Any, "a whole number"]


@dataclass
class OracleConfig:
    biased: bool = False
    batch: Whole = 1
    stratified: bool = False


@dataclass
class MethodConfig:
    """A method that runs beside the one that `solver` and `oracle` make."""

    solver: Any = MISSING
    oracle: OracleConfig = field(default_factory=OracleConfig)
    steps: Whole = None


@dataclass
class Config:
    model: Any = MISSING
    solver: Any = MISSING
    oracle: OracleConfig = field(default_factory=OracleConfig)
    methods: dict[str, MethodConfig | None] = field(default_factory=dict)
    study: Any = None
    data: Any = None
    cluster: str | None = None
    seed: Whole = 0
    steps: Whole = 20_000
    replicas: Whole = 16
    confidence: float | None = None
    simultaneous: bool = False
    tol: float | None = None
    max_steps: Whole = None
    dtype: str = "float64"
    engine: str = "auto"
    threads: Whole = 1
    memory_limit_gb: float | None = None
    log_every: Whole = None
    tensorboard: bool = True
    figures: bool = True
    checkpoint_seconds: float = 60.0
    resume: str | None = None


# A resumed run may change these. A report ignores them, except the engine, whose time it compares.
FREE_KEYS = (
    "resume",
    "checkpoint_seconds",
    "log_every",
    "memory_limit_gb",
    "tensorboard",
    "figures",
    "engine",
)


def register_schema() -> None:
    ConfigStore.instance().store(name="schema", node=Config)


def typed(schema: type, settings: dict[str, Any], prefix: str = "") -> Any:
    """Return the settings as the dataclass `schema`. Unlike Hydra, it refuses unknown keys."""
    known = [item.name for item in fields(schema)]
    for key in settings.keys() - known:
        groups = [name for name, own in settings.items() if isinstance(own, dict) and key in own]
        hint = (
            f"Write {prefix}{groups[0]}.{key}=…" if groups else f"The keys are: {', '.join(known)}."
        )
        raise ValueError(f"{prefix}{key} is not a config key. {hint}")
    for item in fields(schema):
        if item.default_factory is list and not isinstance(settings.get(item.name, []), list):
            raise ValueError(f"{prefix}{item.name} must be a list, in square brackets.")
    settings = whole_numbers(schema, settings, prefix)
    return OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(schema), settings))


def whole_numbers(kind: Any, value: Any, prefix: str = "") -> Any:
    """Return `value`, with an int wherever the type `kind` has a whole number."""
    if kind in (int, Whole):
        return _whole(value, prefix[:-1])
    if is_dataclass(kind) and isinstance(value, dict):
        return value | {
            item.name: whole_numbers(item.type, value[item.name], f"{prefix}{item.name}.")
            for item in fields(kind)
            if item.name in value and not (value[item.name] is None and item.default is None)
        }
    inner = get_args(kind)
    if get_origin(kind) is list and isinstance(value, list):
        return [whole_numbers(inner[0], item, prefix) for item in value]
    if get_origin(kind) is dict and isinstance(value, dict):
        return {key: whole_numbers(inner[1], value[key], f"{prefix}{key}.") for key in value}
    if type(None) in inner and value is not None:
        return whole_numbers(inner[0], value, prefix)
    return value


def _whole(value: Any, key: str) -> int:
    number = value
    if isinstance(value, str):  # as from ${oc.env:SEED}
        with suppress(ValueError):
            number = int(value) if value.isdigit() else float(value)
    if type(number) not in (int, float) or number % 1 != 0:
        raise ValueError(f"{key} must be a whole number, not {value!r}.")
    return int(number)


def flatten(settings: Any, prefix: str = "") -> dict[str, Any]:
    """Return nested settings as one dict, with keys such as "model.beta"."""
    if not isinstance(settings, dict):
        return {prefix[:-1]: settings}
    return {k: v for key in settings for k, v in flatten(settings[key], f"{prefix}{key}.").items()}
