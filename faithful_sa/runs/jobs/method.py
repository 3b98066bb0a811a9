"""One solver on one problem: checked when it is made, and logged while it runs."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from faithful_sa.approximation.identity import solver_settings
from faithful_sa.core.errors import FaithfulWarning, warn
from faithful_sa.core.inputs import as_count, as_real
from faithful_sa.core.results import Estimate, Progress, Solution
from faithful_sa.core.system import System
from faithful_sa.runs.config.schema import Config, MethodConfig, OracleConfig, flatten
from faithful_sa.runs.jobs import metrics
from faithful_sa.runs.jobs.own_oracle import flat_estimate
from faithful_sa.runs.output.folder import Folder
from faithful_sa.runs.output.recorder import Recorder
from faithful_sa.runs.output.titles import method_name, solver_title
from faithful_sa.solvers.exact.solve import solve

Curve = list[dict[str, float]]

_DTYPES = {"float64": torch.float64, "float32": torch.float32}
_HPARAMS = ("seed", "steps", "replicas", "confidence", "tol", "dtype", "threads", "data", "cluster")
_GROWTH = 8  # by default, an exact solver is logged after each further eighth of its iterations


@dataclass(frozen=True)
class MethodResult:
    """`result` holds only tensors. `presented` is the same in the user's form, perhaps dicts."""

    method: "Method"
    result: Estimate | Solution
    presented: Estimate | Solution
    curve: Curve


class Method(ABC):
    """What all methods share. The main one has no `name`, and takes confidence and tol."""

    has_curve = True

    def __init__(self, name: str | None, spec: MethodConfig, solver: Any, config: Config) -> None:
        self.spec, self.solver, self._config, self._main = spec, solver, config, name is None
        self.name = name or method_name(type(solver).__name__, biased=spec.oracle.biased)
        if config.dtype not in _DTYPES:
            raise ValueError(f"dtype must be float64 or float32, not {config.dtype!r}.")
        self._dtype = _DTYPES[config.dtype]
        as_real(config.checkpoint_seconds, "checkpoint_seconds", 0, math.inf, "[]")
        if config.log_every is not None:
            as_count(config.log_every, "log_every")
        self._tol = as_real(config.tol, "tol", 0) if self._main and config.tol is not None else None

    @property
    def title(self) -> str:
        """Its name in a figure."""
        oracle = self.spec.oracle
        parts = [solver_title(type(self.solver).__name__, biased=oracle.biased)]
        if (a0 := getattr(self.solver, "a0", None)) is not None:
            parts.append(f"a₀ = {a0:g}")
        if oracle.batch > 1:
            parts.append(
                f"{oracle.batch} stratified" if oracle.stratified else f"batch {oracle.batch}"
            )
        return ", ".join(parts)

    def run(self, folder: Folder, truth: Tensor | None) -> MethodResult:
        """Run it, and add its record to the folder's summary."""
        path = folder.path / "tensorboard" / self.name if self._config.tensorboard else None
        with closing(Recorder(path, self._hparams(folder), has_curve=self.has_curve)) as recorder:
            with warnings.catch_warnings(record=True) as caught:
                presented, curve = self._work(folder, truth, recorder)
            result = flat_estimate(presented) if isinstance(presented, Estimate) else presented
            # It may have finished before a resume.
            record = folder.summary["methods"].get(self.name)
            record = record or self._record(result, curve[-1], recorder.seconds(curve))
            final = ("sup_error", "bias", "seconds")
            recorder.finish(curve, {key: record[key] for key in final if record[key] is not None})
        record["warnings"] = [str(warning.message) for warning in caught]
        if self._main:  # the other methods' warnings go below the table
            for warning in caught:
                ours = issubclass(warning.category, FaithfulWarning)
                category: Any = warning.category if ours else FaithfulWarning
                warn(f"{self.name}: {warning.message}", category)
        folder.summary["methods"][self.name] = record
        folder.save()
        return MethodResult(self, result, presented, curve)

    @abstractmethod
    def _work(
        self, folder: Folder, truth: Tensor | None, recorder: Recorder
    ) -> tuple[Estimate | Solution, Curve]:
        """Run the solver, and return its result and the rows that it logged."""

    def _hparams(self, folder: Folder) -> dict[str, Any]:
        config, model_name = self._config, folder.summary["origin"]["choices"]["model"]
        groups = {
            "method": self.name,
            "model": {"name": model_name, **config.model, "_target_": None},
            "solver": solver_settings(self.solver),
            "oracle": asdict(self.spec.oracle),
        }
        return flatten({key: getattr(config, key) for key in _HPARAMS} | groups)

    def _record(
        self, result: Estimate | Solution, last: Mapping[str, float], seconds: float
    ) -> dict[str, Any]:
        """Return what the summary keeps under the method's name."""
        record = {
            "sup_error": last.get("sup"),
            "bias": last.get("bias"),
            "replica_sup_error": last.get("replica_sup"),
            "defect": last["defect"],
            "seconds": seconds,
            "status": result.status,
            "message": result.message,
            "solver": solver_settings(result.solver),
        }
        if isinstance(result, Solution):
            effort = {"draws": 0, "steps": result.iterations}
            return record | effort | {"error_bound": result.error_bound}
        if result.lower is not None and result.upper is not None:
            record["interval_width"] = (result.upper - result.lower).nan_to_num(0).max().item()
        return record | {"draws": result.draws, "steps": result.steps, "engine": result.engine}


class ExactMethod(Method):
    """A deterministic solver on a model's own T."""

    def __init__(
        self, name: str | None, spec: MethodConfig, solver: Any, config: Config, model: System
    ) -> None:
        super().__init__(name, spec, solver, config)
        self._model = model
        if spec.oracle != OracleConfig():
            kind = type(solver).__name__
            raise ValueError(f"{kind} draws no samples, so it takes no oracle settings.")

    def _work(
        self, folder: Folder, truth: Tensor | None, recorder: Recorder
    ) -> tuple[Solution, Curve]:
        model, every = self._model, self._config.log_every
        curve: Curve = []

        def log(step: int, w: Tensor) -> None:
            row = metrics.errors(model.decode(w), truth)
            row["defect"] = metrics.residual(w, model.T(w))
            curve.append({"step": step, **recorder.add(step, row, curve)})

        def callback(progress: Progress) -> None:
            last = int(curve[-1]["step"]) if curve else 0
            if progress.step >= last + (every or max(last // _GROWTH, 1)):
                log(progress.step, progress.w)

        result = solve(model, self.solver, tol=self._tol, dtype=self._dtype, callback=callback)
        if not curve or curve[-1]["step"] < result.iterations:
            log(result.iterations, result.w)
        return result, curve
