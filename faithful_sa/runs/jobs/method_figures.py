"""The figures of a comparison of methods: the paper's three, and the error against draws."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from faithful_sa.core.outline import outline_of
from faithful_sa.models import HeterogeneousBeliefs
from faithful_sa.plotting import legend, literal, panels, spread, style
from faithful_sa.program.program import Program
from faithful_sa.runs.config.building import Built
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.jobs.method import MethodResult
from faithful_sa.runs.jobs.program_figures import Section

_TRUTH: dict[str, Any] = {"color": "black", "linewidth": 1.2, "zorder": 1.9}
_MOST_POINTS = 500  # on a line, which is about one for each pixel
_MOST_TICKS = 12  # states that are each named on the axis
_LEAST_ERROR = 1e-17  # stands in for 0, which has no place on a log axis
_LEAST_ROOM = 1e-9  # of the truth, around paths that all end on it
_DASHES = ("--", "-.", ":")  # paths on Ŝ are broken lines, as in the paper


def draw(
    built: Built,
    outcomes: list[MethodResult],
    arrays: Mapping[str, Any],
    facts: Mapping[str, Any],
    config: Config,
) -> Iterator[tuple[str, Figure]]:
    """Yield each figure that these outcomes allow, with its name."""
    states = _States(built, outcomes[0].result.v.numel(), outcomes[0].result.v.ndim)
    leading = _leading(outcomes)
    unbiased = [(i, o) for i, o in leading if not o.method.spec.oracle.biased]
    biased = [(i, o) for i, o in leading if o.method.spec.oracle.biased]
    if unbiased:
        yield "solution", _solution(states, unbiased, arrays, config)
    if biased:
        yield "solution_biased", _biased(states, unbiased[:1] + biased, arrays)
    if "v_true" in arrays:
        mean = arrays["v_true"].nanmean().item()
        yield "convergence", _paths(list(enumerate(outcomes)), mean, states.quantity)
    yield "error", error_figure(outcomes, facts.get("limit"))


def interval_label(config: Config) -> str:
    """Return what a legend calls the run's confidence intervals."""
    kind = "band" if config.simultaneous or config.tol else "intervals"
    return f"{100 * (config.confidence or 0):g}% {kind}"


def _leading(outcomes: list[MethodResult]) -> list[tuple[int, MethodResult]]:
    """Return each method with its number, but for those that only show another a₀'s path."""
    return [
        (i, outcome)
        for i, outcome in enumerate(outcomes)
        if i == 0 or not getattr(outcome.method.solver, "a0", None)
    ]


def error_figure(outcomes: list[MethodResult], limit: float | None) -> Figure:
    """Return the figure of the methods' errors against their draws, with the statistical limit."""
    figure, (ax,) = panels(("", ""))
    error_panel(ax, _leading(outcomes), limit)
    legend(figure, 2)
    return figure


class _States:
    """The horizontal axis for v, thinned if there are many entries."""

    def __init__(self, built: Built, size: int, dimensions: int) -> None:
        self._shown = spread(size, _MOST_POINTS)
        self.quantity = outline_of(built.value).quantity
        self.x, self.name = self._shown, "state" if dimensions == 1 else "entry of $v$"
        has_few_states = size <= _MOST_TICKS and dimensions == 1
        self.ticks = (built.states or range(size)) if has_few_states else None
        self.caption = ""
        if isinstance(built.value, Program) and dimensions:
            section = Section(built.value)
            held, kept = section.middle(section.others), spread(len(section.x), _MOST_POINTS)
            self._shown, self.x = section.entries(held)[kept], section.x[kept]
            self.name, self.ticks = literal(section.across), None
            self.caption = f"at {section.caption(held)}" if held else ""
        if isinstance(built.value, HeterogeneousBeliefs) and built.value.grid is not None:
            self.x = np.exp(self.of(built.value.grid))
            self.name, self.ticks = "state $x = e^z$", None

    def of(self, v: Any) -> np.ndarray:
        return np.asarray(v).reshape(-1)[self._shown]

    def plot(self, ax: Axes, v: Any, **look: Any) -> None:
        ax.plot(self.x, self.of(v), **look)
        if self.ticks is not None:
            ax.set_xticks(self.x, list(map(literal, self.ticks)))

    def panels(self, *labels: str) -> tuple[Figure, list[Axes]]:
        figure, axes = panels(*((self.name, label) for label in labels))
        if self.caption:
            figure.suptitle(self.caption, fontsize="medium")
        return figure, axes

    def look(self, i: int) -> dict[str, Any]:
        return style(i, marked=self.ticks is not None)


def _solution(
    states: _States,
    outcomes: list[tuple[int, MethodResult]],
    arrays: Mapping[str, Any],
    config: Config,
) -> Figure:
    """Return the figure of the estimates, and of their errors if the truth is known."""
    truth: Any = arrays.get("v_true")
    labels = [f"{states.quantity} $v$", "estimate − truth"]
    figure, axes = states.panels(*labels[: 1 if truth is None else 2])
    for ax, base in zip(axes, (0, truth), strict=False):
        if truth is not None:
            states.plot(ax, truth - base, label="Ground truth", **_TRUTH)
        for i, outcome in outcomes:
            name, look = outcome.method.name, states.look(i)
            states.plot(ax, outcome.result.v - base, label=outcome.method.title, **look)
            if f"lower_{name}" in arrays:
                low, high = (
                    states.of(arrays[f"{end}_{name}"] - base) for end in ("lower", "upper")
                )
                label = interval_label(config)
                ax.fill_between(
                    states.x, low, high, color=look["color"], alpha=0.2, lw=0, label=label
                )
    legend(figure, 2 * len(axes))
    return figure


def _biased(
    states: _States, outcomes: list[tuple[int, MethodResult]], arrays: Mapping[str, Any]
) -> Figure:
    """Return the figure of the biased estimates, beside the truth and their own fixed point."""
    figure, (ax,) = states.panels(f"{states.quantity} $v$")
    wide: dict[str, Any] = {"linewidth": 6, "alpha": 0.3, "zorder": 1.9}
    if "v_true" in arrays:
        states.plot(ax, arrays["v_true"], label="Ground truth", color="black", **wide)
    if "biased_fixed_point" in arrays:
        label = "Fixed point of the mean of Ŝ"
        states.plot(ax, arrays["biased_fixed_point"], label=label, color="#E69F00", **wide)
    for i, outcome in outcomes:
        states.plot(ax, outcome.result.v, label=outcome.method.title, **states.look(i))
    legend(figure, 2)
    return figure


def thumbnail(outcomes: list[MethodResult], arrays: Mapping[str, Any]) -> Figure | None:
    """Return a small figure of sampling S beside sampling T, for TensorBoard's first card."""
    kinds = {o.method.spec.oracle.biased: o.result.v for o in reversed(outcomes)}
    if len(kinds) < 2 or "v_true" not in arrays:
        return None
    figure = Figure(figsize=(3.3, 2.1))
    ax = figure.add_axes((0.2, 0.2, 0.77, 0.76), xlabel="state", ylabel="estimate − truth")
    stride = math.ceil(arrays["v_true"].numel() / _MOST_POINTS)
    ax.axhline(0, **_TRUTH)
    for i, label in ((1, "sampling S: biased"), (0, "sampling T: unbiased")):
        error = (kinds[bool(i)] - arrays["v_true"]).reshape(-1)
        ax.plot(error[::stride], label=label, lw=3, **style(i))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="center", frameon=False)
    return figure


def _paths(outcomes: list[tuple[int, MethodResult]], truth: float, quantity: str) -> Figure:
    """Return the figure of the mean estimate against the step, from afar and from close by."""
    # Exact solvers all end on the truth, which leaves nothing to see from close by.
    sampled = any("draws" in outcome.curve[-1] for _, outcome in outcomes)
    figure, axes = panels(*[("step", f"mean {quantity} over states")] * (2 if sampled else 1))
    for ax in axes:
        ax.axhline(truth, label="Ground truth", **_TRUTH)
        for i, outcome in outcomes:
            steps, bias = (_column(outcome, key) for key in ("step", "bias"))
            if outcome.method.spec.oracle.biased:
                look = style(i, linestyle=_DASHES[i % len(_DASHES)])
            else:
                look = style(i, marked=True, linestyle="-", markevery=(0.04 * i, 0.2))
            ax.plot(steps, truth + bias, label=outcome.method.title, **look)
    if sampled:
        whole, close = axes
        whole.set(xscale="log", title="From the start")
        ends = [0, *(outcome.curve[-1]["bias"] for _, outcome in outcomes)]
        room = 0.5 * (max(ends) - min(ends)) + _LEAST_ROOM * (1 + abs(truth))
        limits = truth + min(ends) - room, truth + max(ends) + room
        close.set(ylim=limits, title="Where the paths end")
    legend(figure, 3)
    return figure


def error_panel(ax: Axes, outcomes: list[tuple[int, MethodResult]], limit: float | None) -> None:
    """Draw a replica's error against its draws, on log axes."""
    last = outcomes[0][1].curve[-1]
    y = next(key for key in ("replica_sup", "sup", "defect") if key in last)
    x = "draws" if "draws" in last else "step"
    names = {
        "replica_sup": "mean sup error of a replica",
        "sup": "sup error",
        "defect": "estimated residual",
    }
    ax.set(xlabel="draws for each entry" if x == "draws" else "iteration", ylabel=names[y])
    for i, outcome in outcomes:
        if x in outcome.curve[-1] and y in outcome.curve[-1]:
            errors = np.maximum(_column(outcome, y), _LEAST_ERROR)
            ax.loglog(_column(outcome, x), errors, label=outcome.method.title, **style(i))
    if limit and x == "draws":
        draws = np.array([1, max(outcome.curve[-1].get("draws", 1) for _, outcome in outcomes)])
        ax.loglog(draws, limit / np.sqrt(draws), label="Statistical limit", **_TRUTH)


def _column(outcome: MethodResult, key: str) -> np.ndarray:
    return np.array([row[key] for row in outcome.curve])
