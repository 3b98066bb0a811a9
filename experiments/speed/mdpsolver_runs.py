"""MDPSolver, with each algorithm and update that can be its best."""

from collections.abc import Callable, Iterator
from functools import partial

import mdpsolver
import numpy as np

from experiments.speed import problems
from experiments.speed.problems import Setting


def sparse(name: str) -> Iterator[Setting]:
    R, P = problems.sparse_mdp(name == "banded")

    def nested(values: np.ndarray) -> list[list[list[float]]]:
        rows = [row.tolist() for row in np.split(values, P.indptr[1:-1])]
        return [rows[i : i + 5] for i in range(0, len(rows), 5)]

    tables = {"tranMatProbs": nested(P.data), "tranMatColumns": nested(P.indices)}

    def prepare(seed: int, **options: object) -> Callable[[], np.ndarray]:
        model = mdpsolver.model()  # a used one would start from its last answer
        model.mdp(discount=0.99, rewards=R.tolist(), **tables)

        def run() -> np.ndarray:
            model.solve(tolerance=1e-6, makeFinalCheck=False, **options)
            return np.array(model.getValueVector())

        return run

    # Its "pi", its parallel code on one core, and Gauss–Seidel with random successors are slower.
    tried = (
        [("standard", 100), ("gs", 100)]
        if name == "banded"
        else [("standard", k) for k in (1, 3, 10)]
    )
    for update, limit in tried:
        options = {"algorithm": "mpi", "update": update, "parIterLim": limit, "parallel": False}
        yield Setting(f"mpi, {update} updates, limit {limit}", partial(prepare, **options))
