"""The value and the policy of a declared model, against its longest axis."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from faithful_sa.core.results import Estimate, Solution
from faithful_sa.plotting import legend, literal, panels, spread, style
from faithful_sa.program.program import Program

_LINES = 3  # for the lowest, the middle and the highest value of a second axis
_MOST_PANELS, _MOST_ROWS = 4, 5_000_000


class Section:
    """The axis of v to draw along, and the others, of which the first is worth several lines."""

    def __init__(self, model: Program) -> None:
        self.axes, declared = dict(model.outline().axes), model.as_declaration()
        self._values = {name: declared.values[name].detach().numpy() for name in self.axes}
        self.across, *self.others = sorted(self.axes, key=lambda n: (n == "t", -self.axes[n]))
        if declared.horizon is not None and self.across != "t":  # a life cycle is best shown by age
            self.others = ["t", *self.others[:-1]]
        self._order = self._values[self.across].argsort()
        self.x = self._values[self.across][self._order]

    def middle(self, names: list[str]) -> dict[str, int]:
        return {name: self.axes[name] // 2 for name in names}

    def entries(self, place: dict[str, int]) -> np.ndarray:
        """Where the line through `place` lies in a flat v."""
        index = tuple(place.get(name, self._order) for name in self.axes)
        return np.asarray(np.ravel_multi_index(index, tuple(self.axes.values())))

    def said(self, place: dict[str, int]) -> str:
        return literal(", ".join(f"{n} = {self._values[n][i]:.3g}" for n, i in place.items()))


def draw(model: Program, result: Solution | Estimate) -> Iterator[tuple[str, Figure]]:
    """Any further axes are held at their middle values."""
    if not model.outline().axes or result.v.numel() > _MOST_ROWS:
        return
    table, declared, section = model.table(result), model.as_declaration(), Section(model)
    others, held = section.others, section.middle(section.others[1:])
    lines: list[dict[str, int]] = [{}]
    if others:
        lines = [{others[0]: i} for i in spread(section.axes[others[0]], _LINES)]

    def along(column: int, line: dict[str, int]) -> np.ndarray:
        return table.iloc[:, column].to_numpy()[section.entries(held | line)]

    def figure_of(columns: dict[int, str]) -> Figure:
        figure, drawn = panels(*((literal(section.across), label) for label in columns.values()))
        for ax, column in zip(drawn, columns, strict=True):
            for i, line in enumerate(lines):
                x, look = section.x, style(i, marked=len(section.x) <= 25)
                ax.plot(x, along(column, line), label=section.said(line), **look)
                if column == 0 and first_choice > 1:
                    ends = along(1, line), along(2, line)
                    ax.fill_between(x, *ends, color=look["color"], alpha=0.2, lw=0)
        if held:
            figure.suptitle(f"at {section.said(held)}", fontsize="medium")
        legend(figure)
        return figure

    first_choice = table.shape[1] - len(declared.choices)
    yield "value", figure_of({0: "value $v$"})
    kind = "mean of " if declared.continuous("shock") else ""
    labels = [kind + literal(name) for name in declared.choices][:_MOST_PANELS]
    if labels:
        yield "policy", figure_of(dict(enumerate(labels, first_choice)))
