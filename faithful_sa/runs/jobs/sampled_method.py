"""A stochastic solver on a model's oracle, or on a user's."""

from typing import Any

from torch import Tensor

from faithful_sa.approximation.approximate import approximate
from faithful_sa.approximation.plan import Plan
from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.results import Estimate, Progress
from faithful_sa.runs.config.schema import Config, MethodConfig, OracleConfig
from faithful_sa.runs.jobs import metrics
from faithful_sa.runs.jobs.method import Curve, Method
from faithful_sa.runs.jobs.own_oracle import batched, flat, plain_iterates
from faithful_sa.runs.output.folder import Folder
from faithful_sa.runs.output.recorder import Recorder
from faithful_sa.runs.output.titles import method_name
from faithful_sa.sampling.operator import is_user_oracle
from faithful_sa.solvers.sampled import engines
from faithful_sa.solvers.sampled.root_sa import RootSA


class SampledMethod(Method):
    """A method that calls `approximate`.

    If the solver is only the config's `default`, a user's oracle gets the one that fits it.

    Attributes:
        plan: its checked budget, with the plain oracle and a survey of a user's.
    """

    def __init__(
        self,
        name: str | None,
        spec: MethodConfig,
        solver: Any,
        config: Config,
        model: Any,
        *,
        default: bool = False,
    ) -> None:
        super().__init__(name, spec, solver, config)
        remedy = "oracle=unbiased" if self._main else f"'~methods.{name}'"
        oracle = _oracle(model, spec.oracle, remedy)
        steps = config.steps if spec.steps is None else spec.steps
        confidence = config.confidence if self._main else None
        self._budget: dict[str, Any] = {
            "steps": None if self._tol else steps,
            "replicas": config.replicas,
            "seed": config.seed,
            "confidence": confidence,
            "simultaneous": config.simultaneous and confidence is not None,
            "tol": self._tol,
            "max_steps": config.max_steps if self._main else None,
            "dtype": self._dtype,
        }
        self._oracle = oracle
        self._asked = None if default and solver == RootSA() else solver
        self.plan = Plan.checked(oracle, self._asked, **self._budget, start=None)
        if self._asked is None:
            self.solver = self.plan.solver
            if oracle.beta is None:  # with a beta, users' scripts know it as root_sa
                self.name = method_name(type(self.solver).__name__)
        engines.choose(config.engine, self.plan.oracle, self.plan.solver, self._dtype, 0, 1)

    def _work(
        self, folder: Folder, truth: Tensor | None, recorder: Recorder
    ) -> tuple[Estimate, Curve]:
        plain, config = self.plan.oracle, self._config
        mean_operator = metrics.exact_or_held_out(
            plain, steps=self.plan.first_steps, replicas=config.replicas, seed=config.seed
        )
        gauge = metrics.Gauge(plain, truth, mean_operator)

        def callback(progress: Progress) -> dict[str, float]:
            row = {"draws": progress.step * plain.batch, **gauge.measure(plain_iterates(progress))}
            return recorder.add(progress.step, row, progress.history)

        result = approximate(
            self._oracle,
            self._asked,
            **self._budget,
            callback=callback,
            callback_every=config.log_every,
            checkpoint=folder.checkpoint(self.name),
            checkpoint_seconds=config.checkpoint_seconds,
            raise_on_failure=False,  # at max_steps, the estimate is still worth keeping
            engine=config.engine,
        )
        if result.status in ("non_finite", "no_root"):
            raise ConvergenceError(f"{self.name}: {result.message}")
        # The final estimate need not be the mean of the replicas'.
        result.history[-1] |= gauge.measure(flat(result.w_replicas, 1), flat(result.w))
        return result, result.history


def _oracle(model: Any, spec: OracleConfig, remedy: str) -> Oracle:
    """Return the oracle that `spec` asks of the model. `remedy` says how to avoid a biased one."""
    if is_user_oracle(model):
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
        hint = " For an economy, add +experiment=equilibrium." if isinstance(model, dict) else ""
        raise ValueError(
            f"model must make a System, a Simulator or an Oracle, not {type(model).__name__}.{hint}"
        )
    if spec.biased and not hasattr(model, "biased_oracle"):
        raise ValueError(
            f"{type(model).__name__} has no biased oracle. Add {remedy}, or choose another model."
        )
    make = model.biased_oracle if spec.biased else model.oracle
    return make(batch=spec.batch, stratified=spec.stratified)
