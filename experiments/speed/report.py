"""The benchmark's results as docs/evidence/performance.md shows them: tables and a figure.

`results` has, for the name of each case that was run, a row for each of its contenders.
"""

import math
import re
from pathlib import Path

import numpy as np

from experiments.speed.cases import CASES, TABLES, Case
from faithful_sa import plotting

COLUMNS = ("work", "ours", "peers", "our speed", "error: ours, peer", "MB: ours, peer", "others")
TIE = 0.9  # a ratio above this is no loss, given how much ratios move between runs


def fastest_peer(case: Case, rows: list[dict]) -> dict | None:
    """Return the peer's row to compare with, if both it and we have an answer."""
    peers = [row for row in rows if row["who"] in case.peers and 0 < row["ratio"] < math.inf]
    return min(peers, key=lambda row: (not row["accurate"], row["seconds"]), default=None)


def _rounded(number: float) -> str:
    return f"{float(f'{number:.2g}'):,g}"


def _time(case: Case, row: dict) -> str:
    seconds = row["seconds"]
    if seconds == math.inf:
        return "failed"
    if case.draws:
        text = f"{_rounded(1e9 * seconds / case.draws)} ns"
    elif seconds < 1:
        text = f"{_rounded(1000 * seconds)} ms"
    else:
        text = f"{_rounded(seconds)} s"
    return text if row["accurate"] else f"{text} (misses the accuracy)"


def _cells(case: Case, rows: list[dict]) -> list[str]:
    def times(names: dict) -> str:
        return "; ".join(f"{r['who']} {_time(case, r)}" for r in rows if r["who"] in names)

    ours, peer = rows[0], fastest_peer(case, rows)
    pair, speed = [ours], ""
    if peer is not None:
        pair, speed = [ours, peer], f"{_rounded(peer['ratio'])}×"
        if peer["ratio"] < TIE:
            speed = f"**{speed}**"
    errors = ", ".join(f"{row['error']:.1e}" for row in pair)
    memory = ", ".join(f"{row['peak_mb']:,}" for row in pair if row["peak_mb"])
    peers, others = times(case.peers), times(case.aside)
    return [case.name, _time(case, ours), peers, speed, errors, memory, others]


def tables(results: dict[str, list[dict]]) -> dict[str, str]:
    """Return a table for each heading under which a case has a result."""
    found = {}
    for heading, cases in TABLES.items():
        body = [_cells(case, results[case.name]) for case in cases if case.name in results]
        if body:
            lines = [COLUMNS, ["---"] * len(COLUMNS), *body]
            found[heading] = "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
    return found


def with_tables(page: str, results: dict[str, list[dict]]) -> str:
    """Return the page with the results in place of the first table under each heading."""
    for heading, table in tables(results).items():
        start = page.index(f"\n### {heading}\n")
        old = re.compile(r"(?:^\|.*\n)+", re.MULTILINE).search(page, start)
        page = page[: old.start()] + table + page[old.end() :]
    return page


def save_figure(results: dict[str, list[dict]], path: Path) -> None:
    """Draw a bar for each case that has a peer."""
    ratios = {}
    for case in CASES:
        if peer := fastest_peer(case, results.get(case.name, [])):
            ratios[f"{case.name} ({peer['who']})"] = peer["ratio"]
    if not ratios:
        return
    figure, (ax,) = plotting.panels(("our speed, as a multiple of the fastest peer's", ""))
    colours = [plotting.COLOURS[ratio < 1] for ratio in ratios.values()]
    widths = np.array([*ratios.values()]) - 1
    bars = ax.barh([*ratios], widths, left=1, color=colours, height=0.55)
    for bar, ratio in zip(bars, ratios.values(), strict=True):
        ax.text(1.02, bar.get_y() + 0.4, f"{_rounded(ratio)}×", transform=ax.get_yaxis_transform())
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_xscale("log")
    ax.invert_yaxis()
    figure.set_size_inches(8.5, 1.5 + 0.27 * len(ratios))
    plotting.save(figure, path)
