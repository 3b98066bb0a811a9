"""The value and the policy of a declared model, against its longest axis."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from faithful_sa.core.results import Estimate, Solution
from faithful_sa.plotting import legend, literal, panels, style
from faithful_sa.program.program import Program

_LINES = 3  # for the lowest, the middle and the highest value of a second axis
_MOST_PANELS, _MOST_ROWS = 4, 5_000_000


def draw(model: Program, result: Solution | Estimate) -> Iterator[tuple[str, Figure]]:
    """Any further axes are held at their middle values."""
    axes, declared = dict(model.outline().axes), model.as_declaration()
    if not axes or result.v.numel() > _MOST_ROWS:
        return
    table = model.table(result)
    values = {name: declared.values[name].detach().numpy() for name in axes}
    across, *others = sorted(axes, key=lambda name: (name == "t", -axes[name]))
    if declared.horizon is not None and across != "t":  # a life cycle is best shown by age
        others = ["t", *others[:-1]]
    held = {name: axes[name] // 2 for name in others[1:]}
    lines: list[dict[str, int]] = [{}]
    if others:
        picks = np.unique(np.linspace(0, axes[others[0]] - 1, _LINES).round().astype(int))
        lines = [{others[0]: i} for i in picks]
    order = values[across].argsort()

    def said(place: dict[str, int]) -> str:
        return literal(", ".join(f"{name} = {values[name][i]:.3g}" for name, i in place.items()))

    def along(column: int, line: dict[str, int]) -> np.ndarray:
        array = table.iloc[:, column].to_numpy().reshape(result.v.shape)
        return array[tuple((held | line).get(name, order) for name in axes)]

    def figure_of(columns: dict[int, str]) -> Figure:
        figure, drawn = panels(*((literal(across), label) for label in columns.values()))
        for ax, column in zip(drawn, columns, strict=True):
            for i, line in enumerate(lines):
                x, look = values[across][order], style(i, marked=len(order) <= 25)
                ax.plot(x, along(column, line), label=said(line), **look)
                if column == 0 and first_choice > 1:
                    ends = along(1, line), along(2, line)
                    ax.fill_between(x, *ends, color=look["color"], alpha=0.2, lw=0)
        if held:
            figure.suptitle(f"at {said(held)}", fontsize="medium")
        legend(figure)
        return figure

    first_choice = table.shape[1] - len(declared.choices)
    yield "value", figure_of({0: "value $v$"})
    kind = "mean of " if declared.continuous("shock") else ""
    labels = [kind + literal(name) for name in declared.choices][:_MOST_PANELS]
    if labels:
        yield "policy", figure_of(dict(enumerate(labels, first_choice)))
