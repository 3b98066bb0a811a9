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
_MOST_PANELS = 4  # in one figure
_MOST_ROWS = 5_000_000  # entries of v, beyond which finding the policy for a figure takes too long
_MOST_MARKED = 25  # points on a line, beyond which markers would run together
_LABEL_MARGIN = 0.25  # below the first and above the last label on a vertical axis

Place = dict[str, int]  # a position along each of some axes


class Section:
    """The axis of v to draw along, and the others, of which the first gets several lines."""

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
        """Return each of these axes in turn at its median, among the states still possible."""
        place: Place = {}
        for name in names:
            below = self._counts(name, place).cumsum()
            place[name] = int(np.argmax(below > below[-1] / 2))
        return place

    def lines(self, held: Place) -> list[Place]:
        """Return a few values of the first other axis, at which some state is possible."""
        if not self.others:
            return [{}]
        name = self.others[0]
        possible = np.flatnonzero(self._counts(name, held))
        return [{name: int(i)} for i in possible[spread(len(possible), _LINES)]]

    def entries(self, place: Place) -> np.ndarray:
        """Return where the line through `place` lies in a flat v."""
        index = tuple(place.get(name, self._order) for name in self.axes)
        return np.asarray(np.ravel_multi_index(index, tuple(self.axes.values())))

    def caption(self, place: Place) -> str:
        """Return the place in words, such as "z = 0.5, t = 3"."""
        values = {name: self._labels[name][i] for name, i in place.items()}
        texts = (f"{n} = {x:.3g}" if type(x) is float else f"{n} = {x}" for n, x in values.items())
        return literal(", ".join(texts))

    def _counts(self, name: str, place: Place) -> np.ndarray:
        """Return, for each value of this axis, how many entries at `place` have a value."""
        there = self._has_value[tuple(place.get(axis, slice(None)) for axis in self.axes)]
        free = [axis for axis in self.axes if axis not in place]
        return there.sum(tuple(i for i, axis in enumerate(free) if axis != name))


def draw(model: Program, result: Solution | Estimate) -> Iterator[tuple[str, Figure]]:
    """Yield the figures with their names. Any further axes are held at their middle values."""
    if not model.outline().axes or result.v.numel() > _MOST_ROWS:
        return
    drawing, declared = _Drawing(model, result), model.as_declaration()
    yield "value", drawing.figure({"v": "value $v$"}, drawing.plot_value)
    chosen = [*declared.choices, *declared.intervals]
    for kind, names in (("policy", chosen), ("derived", declared.derived)):
        if shown := list(filter(drawing.has_curve, names))[:_MOST_PANELS]:
            titles = {name: drawing.title(name) for name in shown}
            yield kind, drawing.figure(titles, drawing.plot_decision)


class _Drawing:
    """Draws one result along the lines of a `Section`."""

    def __init__(self, model: Program, result: Solution | Estimate) -> None:
        self._declared, self._section = model.as_declaration(), Section(model)
        self._result, self._policy = result, model.policy(result)
        self._held = self._section.middle(self._section.others[1:])

    def has_curve(self, name: str) -> bool:
        """Return whether the policy gives this variable one number for each entry of v."""
        return name in self._policy and self._policy[name].shape == self._result.v.shape

    def title(self, name: str) -> str:
        """Return a variable's name, and say so if it is averaged over shocks or noise."""
        declared = self._declared
        variable = declared.variables[name]
        if not (declared.continuous("shock") or set(variable.names) & set(declared.noise)):
            return literal(name)
        return f"likeliest {literal(name)}" if variable.labels else f"mean of {literal(name)}"

    def figure(self, titles: dict[str, str], plot: Callable[..., None]) -> Figure:
        """Return a figure with a panel for each variable in `titles`, whose lines `plot` draws."""
        section = self._section
        figure, axes = panels(*((literal(section.across), title) for title in titles.values()))
        for i, line in enumerate(section.lines(self._held)):
            points = np.isfinite(self._along(self._result.v, line)).sum()
            look = style(i, marked=points <= _MOST_MARKED, label=section.caption(line))
            for ax, name in zip(axes, titles, strict=True):
                plot(ax, name, line, look)
        if self._held:
            figure.suptitle(f"at {section.caption(self._held)}", fontsize="medium")
        legend(figure)
        return figure

    def plot_value(self, ax: Axes, name: str, line: Place, look: dict[str, Any]) -> None:
        x, result = self._section.x, self._result
        ax.plot(x, self._along(result.v, line), **look)
        if isinstance(result, Estimate) and result.lower is not None:
            ends = self._along(result.lower, line), self._along(result.upper, line)
            ax.fill_between(x, *ends, color=look["color"], alpha=0.2, lw=0)

    def plot_decision(self, ax: Axes, name: str, line: Place, look: dict[str, Any]) -> None:
        y = self._along(self._policy[name], line)
        if labels := self._declared.variables[name].labels:
            y = np.array([np.nan if text is None else labels.index(text) for text in y])
            ax.set_yticks(range(len(labels)), [*map(literal, labels)])
            ax.set_ylim(-_LABEL_MARGIN, len(labels) - 1 + _LABEL_MARGIN)
        ax.plot(self._section.x, y, **look)

    def _along(self, array: Any, line: Place) -> np.ndarray:
        return np.asarray(array).reshape(-1)[self._section.entries(self._held | line)]
