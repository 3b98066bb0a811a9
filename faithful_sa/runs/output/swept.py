"""The config keys that tell some runs apart, and each run's values of them."""

import json
from collections.abc import Sequence
from typing import Any, TypeAlias

from faithful_sa.runs.config.named_configs import NAMED_GROUPS
from faithful_sa.runs.config.schema import FREE_KEYS, Config, flatten
from faithful_sa.runs.output.folder import GROUPS, override_values

Summary: TypeAlias = dict[str, Any]  # the content of a run's summary.json

_IGNORED = {"seed", *FREE_KEYS} - {"engine"}


def value_of(run: Summary, key: str) -> Any:
    """Return the run's value of a dotted key, or the option that it chose from a group."""
    if key in GROUPS:
        return run["origin"]["choices"].get(key)
    config = {"engine": Config.engine} | run["config"]  # older runs lack the key
    if key in NAMED_GROUPS:
        value = (config.get("study") or {}).get(key.removeprefix("study."))
        return ", ".join(value) if isinstance(value, dict) else None
    value = flatten(config).get(key)
    return json.dumps(value) if isinstance(value, list) else value


def setting_of(run: Summary, keys: Sequence[str]) -> tuple[Any, ...]:
    """Return the run's values of these keys."""
    return tuple(value_of(run, key) for key in keys)


def swept_keys(runs: Sequence[Summary]) -> list[str]:
    """Return the keys that tell the runs apart, besides the seed.

    Each key that a user typed counts if it varies. Another key counts only if it separates runs
    that the keys before it do not.
    """
    typed = [key for run in runs for key in override_values(run["origin"]["overrides"])]
    others = [key for run in runs for key in flatten(run["config"])]

    def count_settings(keys: list[str]) -> int:
        return len({setting_of(run, keys) for run in runs})

    swept: list[str] = []
    for key in dict.fromkeys([*typed, *reversed(GROUPS), *others]):
        before = [] if key in typed else swept
        if key not in _IGNORED and count_settings([*before, key]) > count_settings(before):
            swept.append(key)
    return swept
