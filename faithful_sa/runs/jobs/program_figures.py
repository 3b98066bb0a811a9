"""The value, the policy and the derived values of a declared model, against its longest axis."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from faithful_sa.core.results import Estimate, Solution
from faithful_sa.plotting import legend, literal, panels, spread, style
from faithful_sa.program.program import Program

_LINES = 3  # for the lowest, the middle and the highest value of a second axis
_MOST_PANELS, _MOST_ROWS, _MOST_MARKED = 4, 5_000_000, 25

Place = dict[str, int]  # a position along each of some axes


class Section:
    """The axis of v to draw along, and the others, of which the first is worth several lines."""

    def __init__(self, model: Program) -> None:
        self.axes, declared = dict(model.outline().axes), model.as_declaration()
        self._labels = {name: declared.labels(name) for name in self.axes}
        self._has_value = ~model.decode(model.start).isnan().numpy()

        def rank(name: str) -> tuple[int, ...]:
            longest = self._has_value.sum(list(self.axes).index(name)).max()
            variable = declared.variables[name]  # vectors and text have no order to draw along
            return longest < 2, bool(variable.shape), bool(variable.labels), name == "t", -longest

        self.across, *self.others = sorted(self.axes, key=rank)
        if declared.horizon is not None:  # a life cycle is best shown by age
            self.others.sort(key=lambda name: name != "t")
        along = self._labels[self.across]
        if declared.variables[self.across].labels:
            self._order, self.x = np.arange(len(along)), np.array([*map(literal, along)])
        else:
            self._order, self.x = np.argsort(along), np.sort(np.array(along, float))

    def middle(self, names: list[str]) -> Place:
        """Each in turn at its median, among the states that are still possible."""
        place: Place = {}
        for name in names:
            below = self._counts(name, place).cumsum()
            place[name] = int(np.argmax(below > below[-1] / 2))
        return place

    def lines(self, held: Place) -> list[Place]:
        """A few values of the first other axis, at which some state is possible."""
        if not self.others:
            return [{}]
        name = self.others[0]
        possible = np.flatnonzero(self._counts(name, held))
        return [{name: int(i)} for i in possible[spread(len(possible), _LINES)]]

    def entries(self, place: Place) -> np.ndarray:
        """Where the line through `place` lies in a flat v."""
        index = tuple(place.get(name, self._order) for name in self.axes)
        return np.asarray(np.ravel_multi_index(index, tuple(self.axes.values())))

    def said(self, place: Place) -> str:
        values = {name: self._labels[name][i] for name, i in place.items()}
        texts = (f"{n} = {x:.3g}" if type(x) is float else f"{n} = {x}" for n, x in values.items())
        return literal(", ".join(texts))

    def _counts(self, name: str, place: Place) -> np.ndarray:
        """For each value of this axis, how many entries of v at `place` have a value."""
        there = self._has_value[tuple(place.get(axis, slice(None)) for axis in self.axes)]
        free = [axis for axis in self.axes if axis not in place]
        return there.sum(tuple(i for i, axis in enumerate(free) if axis != name))


def draw(model: Program, result: Solution | Estimate) -> Iterator[tuple[str, Figure]]:
    """Any further axes are held at their middle values."""
    if not model.outline().axes or result.v.numel() > _MOST_ROWS:
        return
    declared, section, policy = model.as_declaration(), Section(model), model.policy(result)
    held = section.middle(section.others[1:])

    def along(array: Any, line: Place) -> np.ndarray:
        return np.asarray(array).reshape(-1)[section.entries(held | line)]

    def plot_value(ax: Axes, name: str, line: Place, look: dict[str, Any]) -> None:
        ax.plot(section.x, along(result.v, line), **look)
        if isinstance(result, Estimate) and result.lower is not None:
            ends = along(result.lower, line), along(result.upper, line)
            ax.fill_between(section.x, *ends, color=look["color"], alpha=0.2, lw=0)

    def plot_decision(ax: Axes, name: str, line: Place, look: dict[str, Any]) -> None:
        y = along(policy[name], line)
        if labels := declared.variables[name].labels:
            y = np.array([np.nan if text is None else labels.index(text) for text in y])
            ax.set_yticks(range(len(labels)), [*map(literal, labels)])
            ax.set_ylim(-0.25, len(labels) - 0.75)
        ax.plot(section.x, y, **look)

    def figure_of(titles: dict[str, str], plot: Callable[..., None]) -> Figure:
        figure, drawn = panels(*((literal(section.across), title) for title in titles.values()))
        for i, line in enumerate(section.lines(held)):
            points = np.isfinite(along(result.v, line)).sum()
            look = style(i, marked=points <= _MOST_MARKED, label=section.said(line))
            for ax, name in zip(drawn, titles, strict=True):
                plot(ax, name, line, look)
        if held:
            figure.suptitle(f"at {section.said(held)}", fontsize="medium")
        legend(figure)
        return figure

    def title_of(name: str) -> str:
        variable = declared.variables[name]
        averaged = declared.continuous("shock") or set(variable.names) & set(declared.noise)
        kind = "likeliest " if variable.labels else "mean of "
        return (kind if averaged else "") + literal(name)

    yield "value", figure_of({"v": "value $v$"}, plot_value)
    chosen = [*declared.choices, *declared.intervals]
    for figure, names in (("policy", chosen), ("derived", declared.derived)):
        shown = [name for name in names if name in policy and policy[name].shape == result.v.shape]
        if shown:
            titles = {name: title_of(name) for name in shown[:_MOST_PANELS]}
            yield figure, figure_of(titles, plot_decision)
