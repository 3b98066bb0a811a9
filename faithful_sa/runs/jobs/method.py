"""One solver on one oracle: checked when it is made, and logged while it runs."""

import math
import warnings
from contextlib import closing
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from faithful_sa.approximation.approximate import approximate
from faithful_sa.approximation.identity import solver_settings
from faithful_sa.approximation.plan import Plan
from faithful_sa.core.errors import ConvergenceError, FaithfulWarning, warn
from faithful_sa.core.inputs import as_count, as_real
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.results import Estimate, Progress, Solution
from faithful_sa.core.system import System
from faithful_sa.runs.config.building import build
from faithful_sa.runs.config.schema import Config, MethodConfig, OracleConfig, flatten
from faithful_sa.runs.jobs import metrics
from faithful_sa.runs.jobs.own_oracle import batched
from faithful_sa.runs.output.folder import Folder
from faithful_sa.runs.output.recorder import Recorder
from faithful_sa.runs.output.titles import method_name, solver_title
from faithful_sa.sampling.operator import is_own
from faithful_sa.sampling.survey import Survey
from faithful_sa.solvers.base import DeterministicSolver
from faithful_sa.solvers.exact.solve import solve
from faithful_sa.solvers.sampled import engines
from faithful_sa.solvers.sampled.root_sa import RootSA

_DTYPES = {"float64": torch.float64, "float32": torch.float32}
_HPARAMS = ("seed", "steps", "replicas", "confidence", "tol", "dtype", "threads")


@dataclass(frozen=True)
class MethodResult:
    method: "Method"
    result: Estimate | Solution
    curve: list[dict[str, float]]


class Method:
    """The `main` method takes the config's confidence and tol. Others run for a number of steps.

    If the solver is only the config's `default`, a user's oracle gets the one that fits it.
    """

    def __init__(
        self,
        name: str | None,
        spec: MethodConfig,
        model: Any,
        config: Config,
        *,
        main: bool,
        default: bool = False,
    ) -> None:
        self._model, self._config, self.spec, self._main = model, config, spec, main
        self.solver = build(spec.solver, "solver" if main else f"methods.{name}.solver").value
        kind = type(self.solver).__name__
        self.name = name or method_name(kind, biased=spec.oracle.biased)
        if config.dtype not in _DTYPES:
            raise ValueError(f"dtype must be float64 or float32, not {config.dtype!r}.")
        as_real(config.checkpoint_seconds, "checkpoint_seconds", 0, math.inf, "[]")
        if config.log_every is not None:
            as_count(config.log_every, "log_every")
        self._tol = as_real(config.tol, "tol", 0) if main and config.tol is not None else None
        self.oracle: Oracle | None = None
        if isinstance(self.solver, DeterministicSolver) and isinstance(model, System):
            if spec.oracle != OracleConfig():
                raise ValueError(f"{kind} draws no samples, so it takes no oracle settings.")
            return
        self.oracle = _oracle(
            model, spec.oracle, "oracle=unbiased" if main else f"'~methods.{name}'"
        )
        self._budget: dict[str, Any] = {
            "steps": None if self._tol else config.steps if spec.steps is None else spec.steps,
            "replicas": config.replicas,
            "seed": config.seed,
            "confidence": config.confidence if main else None,
            "simultaneous": main and config.simultaneous and config.confidence is not None,
            "tol": self._tol,
            "max_steps": config.max_steps if main else None,
        }
        self._asked = None if default and self.solver == RootSA() else self.solver
        self._plan = Plan.checked(
            self.oracle, self._asked, **self._budget, start=None, dtype=_DTYPES[config.dtype]
        )
        if self._asked is None:
            self.solver = self._plan.solver
            if self.oracle.beta is None:  # with a beta, users' scripts know it as root_sa
                self.name = method_name(type(self.solver).__name__)
        engines.choose(config.engine, self.oracle, self._plan.solver, _DTYPES[config.dtype], 0, 1)

    @property
    def survey(self) -> Survey | None:
        """What trial draws showed of a user's oracle. It is None for any other model."""
        return None if self.oracle is None else self._plan.survey

    @property
    def title(self) -> str:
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
        config, model_name = self._config, folder.summary["origin"]["choices"]["model"]
        hparams = {key: getattr(config, key) for key in _HPARAMS} | flatten(
            {
                "method": self.name,
                "model": {"name": model_name, **config.model, "_target_": None},
                "solver": solver_settings(self.solver),
                "oracle": asdict(self.spec.oracle),
            }
        )
        path = folder.path / "tensorboard" / self.name if config.tensorboard else None
        with closing(Recorder(path, hparams)) as recorder:
            run = self._solve if self.oracle is None else self._approximate
            with warnings.catch_warnings(record=True) as caught:
                result, curve = run(folder, truth, recorder)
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
        return MethodResult(self, result, curve)

    def _approximate(
        self, folder: Folder, truth: Tensor | None, recorder: Recorder
    ) -> tuple[Estimate, list[dict[str, float]]]:
        oracle, config = self._plan.oracle, self._config
        measure = metrics.sampled_metrics(
            oracle, truth, steps=self._plan.first_steps, replicas=config.replicas, seed=config.seed
        )

        def callback(progress: Progress) -> dict[str, float]:
            row = {"draws": progress.step * oracle.batch, **measure(progress.w)}
            return recorder.add(progress.step, row, progress.history)

        result = approximate(
            oracle,
            self._asked,
            **self._budget,
            dtype=_DTYPES[config.dtype],
            callback=callback,
            callback_every=config.log_every,
            checkpoint=folder.checkpoint(self.name),
            checkpoint_seconds=config.checkpoint_seconds,
            raise_on_failure=False,  # at max_steps, the estimate is still worth keeping
            engine=config.engine,
        )
        if result.status in ("non_finite", "no_root"):
            raise ConvergenceError(f"{self.name}: {result.message}")
        result.history[-1] |= measure(result.w_replicas, result.w)  # which need not be their mean
        return result, result.history

    def _solve(
        self, folder: Folder, truth: Tensor | None, recorder: Recorder
    ) -> tuple[Solution, list[dict[str, float]]]:
        model, every = self._model, self._config.log_every
        curve: list[dict[str, float]] = []

        def log(step: int, w: Tensor) -> None:
            row = metrics.errors(model.decode(w), truth)
            row["defect"] = metrics.residual(w, model.T(w))
            curve.append({"step": step, **recorder.add(step, row, curve)})

        def callback(progress: Progress) -> None:
            last = int(curve[-1]["step"]) if curve else 0
            if progress.step >= last + (every or max(last // 8, 1)):
                log(progress.step, progress.w)

        dtype = _DTYPES[self._config.dtype]
        result = solve(model, self.solver, tol=self._tol, dtype=dtype, callback=callback)
        if not curve or curve[-1]["step"] < result.iterations:
            log(result.iterations, result.w)
        return result, curve

    def _record(
        self, result: Estimate | Solution, last: dict[str, float], seconds: float
    ) -> dict[str, Any]:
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
            return record | {
                "draws": 0,
                "steps": result.iterations,
                "error_bound": result.error_bound,
            }
        if result.lower is not None and result.upper is not None:
            record["interval_width"] = (result.upper - result.lower).nan_to_num(0).max().item()
        return record | {"draws": result.draws, "steps": result.steps, "engine": result.engine}


def _oracle(model: Any, spec: OracleConfig, remedy: str) -> Oracle:
    if is_own(model):
        if spec.biased or spec.stratified:
            raise ValueError(
                "An Oracle of your own takes oracle.batch, and no other oracle setting."
            )
        return batched(model, spec.batch)
    if isinstance(model, Oracle):
        if spec != OracleConfig():
            raise ValueError("The model is an Oracle already, so it takes no oracle settings.")
        return model
    if not hasattr(model, "oracle"):
        raise ValueError(
            f"model must make a System, a Simulator or an Oracle, not {type(model).__name__}."
            + " For an economy, add +experiment=equilibrium." * isinstance(model, dict)
        )
    if spec.biased and not hasattr(model, "biased_oracle"):
        raise ValueError(
            f"{type(model).__name__} has no biased oracle. Add {remedy}, or choose another model."
        )
    make = model.biased_oracle if spec.biased else model.oracle
    return make(batch=spec.batch, stratified=spec.stratified)
