"""What `equilibrium` returns: a steady state, and the ways in which the economy can leave it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from faithful_sa.core.autograd_mode import methods_outside_inference_mode
from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.inputs import Array, as_count, as_tensor, require_callback
from faithful_sa.core.parameters import Parameters
from faithful_sa.core.progress import Meter
from faithful_sa.economy.cycles.fluctuations import Fluctuations
from faithful_sa.economy.cycles.impulses import Impulses, as_shocks
from faithful_sa.economy.dated import paths_by_date
from faithful_sa.economy.dynamics import Dynamics
from faithful_sa.economy.foresight import Foresight
from faithful_sa.economy.history import History, PastPath, cross_section_at_rest
from faithful_sa.economy.linear.linearisation import Linearisation
from faithful_sa.economy.news import Jacobians
from faithful_sa.economy.population import has_steps
from faithful_sa.economy.relations import ENTRY, Values
from faithful_sa.economy.start import first_law, warn_of_stale_lags
from faithful_sa.economy.steady import SteadySearch
from faithful_sa.economy.trial_log import Row
from faithful_sa.economy.trials import Economy, Steady, entries
from faithful_sa.program.model.functions import arguments_of
from faithful_sa.program.model.text_values import nearest
from faithful_sa.program.results.cross_section import CrossSection

if TYPE_CHECKING:
    import pandas as pd

_SAME = 1e-7  # of a shock's size: a path that ends so near its start is temporary
_SMALL = 1e-4  # the share by which the economy moves, for a permanent change to first order
_SLIGHT = 0.01  # the effect that a large shock is taken to have at least


@methods_outside_inference_mode
class Equilibrium:
    """The steady state that `equilibrium` found. It prints as a table.

    Attributes:
        values: the unknowns, the given and derived values, and the households' means, by name.
        residuals: the remaining error in each condition.
        model, solution: the household's model at the equilibrium prices, and its solution.
        message: how the search ended, and anything that is doubtful about the result.
    """

    def __init__(self, economy: Economy, steady: Steady, message: str) -> None:
        self._economy, self._relations, self._steady = economy, economy.relations, steady
        relations = self._relations
        self._kinds = dict.fromkeys(relations.unknowns, "unknown") | dict.fromkeys(
            relations.derived, "derived"
        )
        self._kinds |= dict.fromkeys(relations.means, "mean") | dict.fromkeys(
            relations.given, "given"
        )
        self.values = _plain({name: steady.values[name] for name in self._kinds})
        self.residuals = _plain(steady.residuals)
        self.model, self.solution = steady.population.model, steady.population.solution
        self.message = message
        self._linear: Linearisation | None = None
        self._impulses: Impulses | None = None
        self._history = History()

    def table(self) -> "pd.DataFrame":
        """Return a DataFrame with the `value` and the `kind` of each name and each condition."""
        import pandas

        values = [(kind, {name: self._steady.values[name]}) for name, kind in self._kinds.items()]
        rows = [
            (name, x, kind)
            for kind, group in [*values, ("residual", self._steady.residuals)]
            for name, x in entries(group).items()
        ]
        return pandas.DataFrame(rows, columns=["name", "value", "kind"]).set_index("name")

    def __repr__(self) -> str:
        table = self.table().rename_axis(None).to_string(float_format="{:.6g}".format)
        return f"Steady state\n{table}\n{self.message}"

    def jacobian(
        self, mean: str, parameter: str, *, periods: int = 300, general: bool = False
    ) -> Tensor:
        """Return the sequence-space Jacobian of a mean with respect to a parameter.

        Entry [t, u] is the derivative of the households' mean at date t with respect to the
        parameter at date u. The change is announced at t = 0, and all other parameters keep their
        steady-state values.

        Args:
            mean, parameter: the names of one of the household's variables, and of a parameter.
            periods: the number of rows and of columns.
            general: whether the unknowns respond, so that all conditions hold at each date. `mean`
                may then be any of the economy's values, and `parameter` any given value.
        """
        if general:
            self._require_number(mean, list(self._kinds), "value of the economy")
            self._require_given(parameter)
        else:
            self._require_number(mean, self._relations.means, "numeric variable of the household")
            self._require_number(
                parameter, self._relations.parameters, "parameter of the household"
            )
        with Meter(None, "jacobian"):
            linear = self._linearised(as_count(periods, "periods"))
            if not general:
                linear.report_household_faults([mean], [parameter])
                return linear.jacobians(mean, parameter).clone()
            self._warn_of_calibration()
            linear.report_faults([parameter], shown=[mean])
            linear.require_one_path()
            return torch.tensor(linear.jacobian(mean, parameter))

    def fluctuations(
        self, shocks: Mapping[str, Mapping[str, float | Tensor]], *, periods: int = 300
    ) -> Fluctuations:
        """Return the economy under aggregate risk, to first order, as a `Fluctuations`.

        An indeterminate economy is rejected.

        Args:
            shocks: for any of the given values, a dict with a `size` and a `persistence`. Each
                shock is an independent AR(1) process in levels, and `size` is the standard
                deviation of its innovation.
            periods: the number of periods for which the effects of an innovation are followed. You
                get a warning if they last longer.
        """
        checked = as_shocks(shocks)
        for name in checked:
            self._require_given(name)
        linear = self._linearised(as_count(periods, "periods", 2))
        if self._impulses is None or self._impulses.linear is not linear:
            self._impulses = Impulses(linear)
        self._warn_of_calibration()
        levels = {name: x for name, x in self.values.items() if not isinstance(x, Tensor)}
        if self._kinds.get("t") == "mean":
            del levels["t"]  # the mean age, which would clash with a simulation's dates
        with Meter(None, "fluctuations"):
            return Fluctuations(self._impulses, checked, levels)

    @torch.no_grad()
    def transition(
        self,
        paths: "Mapping[str, Array] | pd.DataFrame",
        *,
        start: Array | CrossSection | None = None,
        linear: bool = False,
        callback: Callable[[dict[str, Row]], object] | None = None,
        progress: bool | None = None,
    ) -> "pd.DataFrame":
        """Return the economy's path after news at t = 0, in levels, with a row for each t.

        From t = 0 on, there is perfect foresight. Every unknown moves, and every condition holds at
        each t. You get a warning if the economy has not settled by the end.

        Args:
            paths: for any of the given values, its level at each t. The last level holds for ever,
                and the economy converges to the corresponding steady state.
            start: the distribution of the households at t = 0, in place of the steady state's. Give
                a `cross_section`, or the share in each state, shaped like v. The households' shocks
                are drawn afresh.
            linear: whether to return the path to first order in the shock.
            callback: a function that is called after each trial, with a dict of the largest
                `residuals`.
            progress: as in `solve`.
        """
        import pandas

        require_callback(callback)
        news, rest = self._as_news(paths), self._steady.values
        population = self._steady.population
        law = None if start is None else first_law(start, population.policy.grid)
        if law is not None:
            warn_of_stale_lags(self._relations, self._steady, law)
        with Meter(progress, "transition") as meter:

            def report(residuals: Row) -> None:
                meter.show(f"residual {max(residuals.values()):.1g}")
                if callback is not None:
                    callback({"residuals": residuals})

            last = None
            if not linear:
                foresight = self._paths(news, law)
                found, last = foresight.nonlinear(report), foresight.dynamics.rest
            elif not self._permanent(news):
                found = self._paths(news, law).linear()
            else:
                found = self._lasting_to_first_order(news, law, report)
        prices = {n: x for n, x in (found | news).items() if n in self._relations.parameters}
        if linear:
            self._dynamics.require_choices(prices)
        self._warn_of_calibration()
        columns = {name: found.get(name, rest[name]) for name in self._kinds if not rest[name].ndim}
        if self.model.as_declaration().horizon is not None:
            del columns["t"]  # the mean age, which would clash with the dates
        index = pandas.RangeIndex(len(next(iter(news.values()))), name="t")
        table = pandas.DataFrame({n: x.numpy() for n, x in (columns | news).items()}, index)
        first = population.law if law is None else law
        self._history.add(PastPath(table.copy(), last, prices, first))
        return table

    @torch.no_grad()
    def cross_section(self, path: "pd.DataFrame | None" = None, *, t: int = 0) -> CrossSection:
        """Return the households in the steady state, or at one date of a transition.

        At a date of a transition, v takes the rest of the path into account. To see who gains from
        a reform, pass the households at t = 0 to the steady state's `consumption_equivalent`.

        Args:
            path: the result of `transition`, without `linear`. Its households are solved once more,
                and are then kept for all dates.
            t: the date.
        """
        if path is not None:
            return self._history.cross_section(path, t)
        if t != 0:
            raise ValueError("t is a date of a transition, so it needs a path.")
        return cross_section_at_rest(self._steady.population)

    def figure(self, path: "pd.DataFrame", names: Sequence[str] | None = None) -> Any:
        """Return a Matplotlib figure of each value's deviation from this steady state.

        Args:
            path: the result of `transition`, or its first rows.
            names: the columns to draw. By default, all that move are drawn.
        """
        from faithful_sa.economy.responses import drawn  # loads Matplotlib

        sizes = {name: self._steady.size(name).item() for name in path if name in self._kinds}
        return drawn(path, self.values, sizes, names)

    def _as_news(self, paths: Any) -> Values:
        if not hasattr(paths, "keys") or not len(paths.keys()):
            raise ValueError(
                'paths must name what changes, as in {"Z": [0.99, 0.995, ...]}. If only start '
                "does, repeat the level of something that is given, once for each period."
            )
        news = {}
        for name, path in paths_by_date(paths).items():
            self._require_given(name)
            news[name] = as_tensor(path, f"The path of {name}").detach().cpu()
        shapes = {tuple(path.shape) for path in news.values()}
        if len(shapes) > 1 or len(shape := min(shapes)) != 1 or shape[0] < 2:
            raise ValueError(
                "Each path must be a list of levels, one for each t, and all of one length of at "
                f"least 2. They have the shapes {', '.join(map(str, sorted(shapes)))}."
            )
        return news

    def _permanent(self, news: Values) -> Values:
        """Return the new levels of what does not come back."""
        gaps = {name: (path - self._steady.values[name]).abs() for name, path in news.items()}
        return {name: news[name][-1] for name, x in gaps.items() if x[-1] > _SAME * x.max()}

    def _lasting_to_first_order(
        self, news: Values, start: Tensor | None, report: Callable[[Row], None]
    ) -> Values:
        """Return the linear path after a permanent change, by scaling up that of a small one.

        Jacobians end with the path, and would miss what is foreseen beyond it.
        """
        rest, population = self._steady.values, self._steady.population

        def scaled_down(share: float) -> Foresight:
            law = None if start is None else population.law.lerp(start, share)
            return self._paths({name: rest[name].lerp(x, share) for name, x in news.items()}, law)

        small = scaled_down(share := self._small_share(news, start))
        low, high = rest, small.nonlinear(report)
        # Another method has another error from the grid, which must not be scaled up too.
        if small.dynamics.rest.policy.maximum.maximiser is not population.policy.maximum.maximiser:
            low, high = high, scaled_down(2 * share).nonlinear(report)
        return {name: rest[name] + (x - low[name]) / share for name, x in high.items()}

    def _small_share(self, news: Values, start: Tensor | None) -> float:
        """Return a share of the shock whose effects are linear, but above the solvers' errors."""
        rest = self._steady.values
        shock = max((x - rest[n]).abs().max() / (rest[n].abs() or 1) for n, x in news.items())
        effects = [
            x[: len(x) // 2].abs().max() / self._steady.size(n)  # the end shows the return
            for n, x in self._paths(news, start, returning=True).changes().items()
            if self._kinds[n] in ("unknown", "mean") and rest[n].abs() > _SMALL
        ]
        return _SMALL / max([min(float(shock), _SLIGHT), *map(float, effects)])

    def _paths(self, news: Values, start: Tensor | None, returning: bool = False) -> Foresight:
        """If `returning`, the first steady state follows the path, wherever that ends."""
        linear = self._linearised(len(next(iter(news.values()))))
        levels = {name: self.values[name] for name in self._relations.unknowns}
        unknowns = Parameters(levels, self._economy.bounds)
        if not returning and (permanent := self._permanent(news)):
            given = self._relations.given | permanent
            try:
                search = SteadySearch(self._economy, unknowns, given, near=self._steady.population)
                last, _ = search.found()
            except (ValueError, RuntimeError) as error:
                ends = ", ".join(f"{name} = {x:.6g}" for name, x in permanent.items())
                error.args = (f"The path ends at {ends}, which needs a steady state. {error}",)
                raise
            dynamics = Dynamics(last.population, self._relations.prices)
            linear = Linearisation(self._relations, last, Jacobians(dynamics, linear.periods))
        return Foresight(linear, unknowns, self._steady, news, start)

    def _linearised(self, periods: int) -> Linearisation:
        if self._linear is None or self._linear.periods != periods:
            jacobians = Jacobians(self._dynamics, periods)
            self._linear = Linearisation(self._relations, self._steady, jacobians)
        return self._linear

    @cached_property
    def _dynamics(self) -> Dynamics:
        model = self.model.as_declaration()
        if self._relations.free_entry:
            raise ValueError(
                f"An economy that takes {ENTRY} has a steady state, but no Jacobian or transition, "
                "since along a path entrants only replace those who leave."
            )
        if has_steps(model):
            raise ValueError(
                f"{', '.join(model.choices)} is chosen from a list, so the households' means move "
                "in jumps, and have no Jacobian or transition. Make it an Interval, or add a "
                "taste_shock_scale."
            )
        return Dynamics(self._steady.population, self._relations.prices)

    def _require_given(self, name: str) -> None:
        if self._kinds.get(name, "given") != "given":
            raise ValueError(f"{name!r} is found by the economy. Only what is given has a path.")
        self._require_number(name, list(self._relations.given), "given value")

    def _require_number(self, name: str, known: list[str], what: str) -> None:
        if name not in known:
            raise ValueError(f"{name!r} is no {what}. {nearest(name, known)}")
        if self._steady.values[name].ndim:
            raise ValueError(f"{name} is an array, and only a number can move through time.")

    @cached_property
    def _arguments_of_beta(self) -> tuple[str, ...]:
        model = self.model.as_declaration()
        beta = model.declared.beta
        return arguments_of(beta, "beta", model.variables) if callable(beta) else ()

    def _warn_of_calibration(self) -> None:
        for name in self._arguments_of_beta:
            if name in self._relations.unknowns:
                warn(
                    f"{name} is an unknown, so the discount moves along this path, to keep its "
                    "condition at every t. If it was calibrated, declare the economy again with "
                    "steady.model as its household, and without that unknown and its condition.",
                    InputWarning,
                )


def _plain(values: Values) -> dict[str, Any]:
    """Return each number as a float, and each array as a tensor."""
    return {name: x.clone() if x.ndim else x.item() for name, x in values.items()}
