"""`study.models=[mine,logit]`: a study's models or solvers, chosen by the names of their configs.

In an experiment these keys are mappings, so that each entry can be changed or dropped. Hydra cannot
merge a list into a mapping. So the command replaces the key, and each job looks the names up.
"""

import copy
from typing import Any

from hydra import compose
from hydra.errors import MissingConfigException
from omegaconf import DictConfig, OmegaConf, open_dict

NAMED_GROUPS = {"study.models": "model", "study.solvers": "solver"}


def replacing_mappings(arguments: list[str]) -> list[str]:
    """Return the command's arguments, changed so that a list of names replaces a mapping."""
    replaced = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key in NAMED_GROUPS and value and not value.startswith("{"):
            replaced += [f"~{key}", f"+{argument}"]
        else:
            replaced.append(argument)
    return replaced


def looked_up(config: Any, config_name: str) -> DictConfig:
    """Return the config, with each list of names turned into a mapping to those names' configs."""
    for key in NAMED_GROUPS:
        names = OmegaConf.select(config, key)
        if names is None or OmegaConf.is_dict(names):
            continue
        names = names if OmegaConf.is_list(names) else [names]
        found = {name: _option(config_name, key, name) for name in names}
        config = copy.deepcopy(config)
        with open_dict(config):
            OmegaConf.update(config, key, found, merge=False)
    return config


def _option(config_name: str, key: str, name: Any) -> Any:
    group = NAMED_GROUPS[key]
    if not (isinstance(name, str) and name.isidentifier()):
        raise ValueError(f"{key} must list the names of {group} configs, not {name!r}.")
    try:
        composed = compose(config_name, [f"{group}={name}"])
    except MissingConfigException:
        raise ValueError(
            f"{key} names {name}, but there is no config {group}/{name}.yaml. "
            "If it is in a folder of your own, add --config-dir FOLDER."
        ) from None
    return OmegaConf.to_container(composed[group])
