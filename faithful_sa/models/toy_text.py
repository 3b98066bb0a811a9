"""The table of a Gymnasium toy-text environment, as it behaves under its wrappers."""

import copy
from collections.abc import Iterator
from typing import Any, TypeAlias

from faithful_sa.core.errors import InputWarning, warn

# For each state and action: (probability, next state, reward, terminated) of each outcome.
Outcomes: TypeAlias = dict[int, dict[int, list[tuple[float, int, float, bool]]]]

# These watch, check or draw. A time limit truncates an episode, which is no ending of the problem.
_HARMLESS_WRAPPERS = (
    "TimeLimit",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RenderCollection",
    "RecordVideo",
    "HumanRendering",
    "Wrapper",
)
_REMEDY = "Pass env.unwrapped for the plain table, or put the dynamics in a Simulator."


def outcomes_of(env: Any) -> Outcomes:
    """Return the environment's table P under its wrappers, or refuse one that P cannot show."""
    core = getattr(env, "unwrapped", env)
    table = getattr(core, "P", None)
    if not table:
        raise ValueError(
            "env has no transition table P, as toy-text environments do. "
            "Wrap its dynamics in a Simulator instead."
        )
    if getattr(core, "fickle_passenger", False) and getattr(core, "fickle_probability", 1) > 0:
        raise ValueError(
            "env has a fickle passenger, whose change of mind is not in its table P. Make it "
            "with fickle_passenger=False, or put the dynamics in a Simulator."
        )
    inherited = any(".envs.toy_text." in cls.__module__ for cls in type(core).__mro__)
    if inherited and not _is_gymnasiums(_stepper(core)):
        warn(
            f"{type(core).__name__} has a step of its own. Only its table P was read.", InputWarning
        )
    for wrapper in reversed(list(_wrappers(env, core))):
        stepper = _stepper(wrapper)
        kind = stepper.__name__ if _is_gymnasiums(stepper) else None
        if kind == "RewardWrapper":
            table = _with_wrapped_rewards(table, wrapper, core)
        elif kind not in _HARMLESS_WRAPPERS:
            raise ValueError(
                f"env is wrapped in {type(wrapper).__name__}, which may change its rewards, "
                f"actions, observations or endings. The table P does not show that. {_REMEDY}"
            )
    return table


def _wrappers(env: Any, core: Any) -> Iterator[Any]:
    """Yield the wrappers of `core`, from the outermost in."""
    while env is not core and hasattr(env, "env"):
        yield env
        env = env.env


def _stepper(env: Any) -> type:
    """Return the class whose `step` the environment runs."""
    return next((cls for cls in type(env).__mro__ if "step" in vars(cls)), type(env))


def _is_gymnasiums(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in ("gymnasium", "gym")


def _with_wrapped_rewards(table: Outcomes, wrapper: Any, core: Any) -> Outcomes:
    """Return the table under a wrapper whose reward is a function of the inner reward alone."""
    trial, position = copy.copy(wrapper), dict(vars(core))
    state_before, wrapped = _state_of(trial), dict[float, float]()
    listed = [(a, o) for moves in table.values() for a, some in moves.items() for o in some]
    try:
        # Twice over, and from every state, to catch one that is random or looks at the state.
        for action, (_, target, reward, _) in listed * 2:
            core.s, core.lastaction = target, action
            value = float(trial.reward(reward))
            if wrapped.setdefault(reward, value) != value:
                break
        else:
            if _state_of(trial) == state_before:
                return {
                    s: {a: [(p, t, wrapped[r], e) for p, t, r, e in m] for a, m in moves.items()}
                    for s, moves in table.items()
                }
    finally:
        vars(core).clear()
        vars(core).update(position)
    raise ValueError(
        f"env is wrapped in {type(wrapper).__name__}, whose reward depends on more than the "
        f"reward that it is given. {_REMEDY}"
    )


def _state_of(wrapper: Any) -> str:
    """Return a wrapper's own attributes as text, to see whether using it changes them."""
    return repr({name: value for name, value in vars(wrapper).items() if name != "env"})
