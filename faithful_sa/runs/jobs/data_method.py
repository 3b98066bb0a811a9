"""A user's estimating equation on the rows of a file."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from faithful_sa.approximation.approximate import approximate
from faithful_sa.core.results import Estimate, Solution
from faithful_sa.runs.config.data_file import read_data
from faithful_sa.runs.config.schema import Config, MethodConfig, OracleConfig
from faithful_sa.runs.jobs import metrics
from faithful_sa.runs.jobs.method import Curve, Method
from faithful_sa.runs.jobs.own_oracle import flat
from faithful_sa.runs.output.folder import Folder
from faithful_sa.runs.output.recorder import Recorder
from faithful_sa.runs.output.titles import method_name
from faithful_sa.solvers.sampled.root_sa import RootSA
from faithful_sa.user_oracle.data_set import DataSet
from faithful_sa.user_oracle.from_data import DataProblem, refuse_with_data
from faithful_sa.user_oracle.wrappers.from_rows import all_rows


class DataMethod(Method):
    """One solve, which has no curve and no checkpoint. It is a run's only method.

    Attributes:
        file: the data, as they were read.
        problem: the checked problem, with the plain oracle.
    """

    has_curve = False

    def __init__(
        self, spec: MethodConfig, solver: Any, config: Config, model: Any, *, default: bool
    ) -> None:
        super().__init__(None, spec, solver, config)
        refuse_with_data(
            {
                "steps": config.steps != Config.steps,
                "replicas": config.replicas not in (1, Config.replicas),
                "tol": config.tol is not None,
                "max_steps": config.max_steps is not None,
                "oracle settings": spec.oracle != OracleConfig(),
                "methods": any(config.methods.values()),
                f"engine={config.engine}": config.engine not in ("auto", "torch"),
            }
        )
        self.file, self._oracle = read_data(config.data, config.cluster), model
        self._asked = None if default and solver == RootSA() else solver
        self._options: dict[str, Any] = {
            "confidence": config.confidence,
            "simultaneous": config.simultaneous and config.confidence is not None,
            "start": None,
            "dtype": self._dtype,
        }
        data = DataSet.checked(self.file.columns, self.file.cluster)
        self.problem = DataProblem.checked(model, self._asked, data, **self._options)
        self.solver = self.problem.solver
        self.name = method_name(type(self.solver).__name__)

    def _work(
        self, folder: Folder, truth: Tensor | None, recorder: Recorder
    ) -> tuple[Estimate, Curve]:
        data: dict[str, Any] = {"data": self.file.columns, "cluster": self.file.cluster}
        result = approximate(self._oracle, self._asked, **data, **self._options)
        plain, w = self.problem.oracle, flat(result.w)
        rows = all_rows(metrics.without_constraint(plain), result.draws, w)
        row = metrics.Gauge(plain, truth, lambda at: at + rows.mean(at)).measure(w[None])
        row.pop("replica_sup", None)
        return result, [{"step": 1, **recorder.add(1, row, [])}]

    def _hparams(self, folder: Folder) -> dict[str, Any]:
        return super()._hparams(folder) | {"steps": None, "replicas": None}

    def _record(
        self, result: Estimate | Solution, last: Mapping[str, float], seconds: float
    ) -> dict[str, Any]:
        return super()._record(result, last, seconds) | {"rows": self.problem.data.rows}
