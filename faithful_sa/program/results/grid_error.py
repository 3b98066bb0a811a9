"""Whether a grid is too coarse for the long-run means, judged without solving the model again.

A next state between two grid points is shared between them. That keeps its mean but adds a false
risk, which can move the long-run means far more than it moves v. To measure that, the same policy
is run on every second point of the grid. The error in a mean is a multiple of its change, and that
multiple grows with the length of the steps, beside how far the households move in a period.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.krylov import krylov
from faithful_sa.program.expectation.transition import Transition
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.maximise.power_utility.maximiser import PowerUtility
from faithful_sa.program.model.motion import locate
from faithful_sa.program.model.points import ravelled
from faithful_sa.program.results.refinable import FEWEST_STATES, is_interpolated
from faithful_sa.program.stage.policy import Policy

# An estimated relative error above this earns a warning. It lies midway, by ratio, between the 1%
# that must not be warned of and the 5% that must.
_TOO_LARGE = 0.022
# Where all is smooth, doubling the steps multiplies an error by 4. So the error is a third of the
# change, which is Richardson's extrapolation.
_IF_SMOOTH = 1 / 3
# Steps that are longer than a period's move add to that multiple. Each pair has the weights of the
# mean step and of the first step, as fitted in experiments/grid_warning.py. Where the policy or w
# is interpolated linearly, that errs too, and most at a borrowing limit. A spline hardly does.
_WITH_LINES, _WITH_A_SPLINE = (0.45, 1.0), (0.12, 0.0)
_LARGEST_MULTIPLE = 10.0  # the fit says nothing of households that hardly move
# A grid is not tested if its mean step is below this share of the state's mean and deviation, and
# its mean squared step is below this share of the state's mean squared move in a period.
_SHORT_STEP, _SMALL_SQUARED_STEP = 0.1, 0.4
_ONE_POINT = 1e-3  # of a step: with a smaller deviation, all are on one point but for rounding
# Other variables are looked at once a state's mean is off by this share. Savings can be a small
# part of cash on hand, and so have a larger relative error.
_NOTICEABLE = 0.003
_RESIDUAL = 1e-5  # of the linear solve. A looser one misses the slow drift of the rich

Tables = dict[str, Tensor]  # by the variables' names


class GridError(NamedTuple):
    """An estimate of the errors that some states' grids leave in the means.

    Attributes:
        errors: for each real variable, its mean less the true one.
        sizes: the mean of its absolute value. That is its scale, since a mean may net to 0.
    """

    states: list[str]
    errors: Tables
    sizes: Tables

    def warning(self) -> str | None:
        """Return the text of a warning, if any error is large enough to deserve one."""
        shares = {name: _share(x, self.sizes[name]).max().item() for name, x in self.errors.items()}
        worst = max(shares, key=shares.__getitem__)
        if shares[worst] <= _TOO_LARGE:
            return None
        return (
            f"The grid of {' or '.join(self.states)} is too coarse where the households are, so "
            f"the mean of {worst} may be off by roughly {shares[worst]:.0%}. Use more points, or a "
            "grid that is denser there, such as log_grid makes. A cross_section's accuracy() "
            "estimates the error."
        )


@torch.no_grad()
def grid_error(
    policy: Policy, chain: Transition, law: Tensor, tables: Callable[[], Tables]
) -> GridError | None:
    """Return the means' errors, or None as soon as it is clear that they deserve no warning.

    Args:
        chain, law: the policy's chain, and its stationary law over the nodes.
        tables: returns each variable's mean at each node. It is called only in case of doubt.
    """
    grid, law = policy.grid, law.detach()
    mass = law.numpy()
    multiples = {name: _error_per_change(policy, chain, mass, name) for name in grid.period.rules}
    states = [name for name, multiple in multiples.items() if multiple > 0]
    if not states:
        return None
    # One error in the law serves all variables, so that identities between their means still hold.
    error_in_law = max(multiples.values()) * _change_in_law(grid, chain, mass, states)
    own = {name: _at_nodes(grid, name, _points(grid, name)) for name in states}
    if all(abs(error_in_law @ x) < _NOTICEABLE * (mass @ abs(x)) for x in own.values()):
        return None

    # The mean of a comparison or a count jumps from point to point, so it cannot be extrapolated.
    variables = grid.model.variables
    real = {
        name: x.nan_to_num(0, 0, 0).numpy()
        for name, x in tables().items()
        if variables[name].shown.is_floating_point
    } | own
    found = GridError(
        states,
        errors={name: torch.as_tensor((x.T @ error_in_law).T) for name, x in real.items()},
        sizes={name: torch.as_tensor((abs(x).T @ mass).T) for name, x in real.items()},
    )
    if found.warning() is None or not any(_is_shared(policy, law, name) for name in states):
        return None
    return found


def _share(error: Tensor, size: Tensor) -> Tensor:
    """Return an error as a share of its variable's size, or 0 for a variable that is always 0."""
    return (error / size).abs().nan_to_num(0, 0)


@np.errstate(all="ignore")
def _error_per_change(policy: Policy, chain: Transition, law: np.ndarray, state: str) -> float:
    """Return a mean's error as a multiple of its change when this state's grid is halved.

    It is 0 if the state is not interpolated, or if its steps are plainly short enough.
    """
    grid = policy.grid
    points = _points(grid, state)
    if len(points) < FEWEST_STATES:
        return 0.0
    if state not in grid.model.sloped and not is_interpolated(grid, grid.period.rules[state]):
        return 0.0
    steps = np.gradient(points)
    x, step = _at_nodes(grid, state, points), _at_nodes(grid, state, steps)
    centred = x - law @ x
    deviation = math.sqrt(max(law @ centred**2, 0))
    if deviation < _ONE_POINT * (law @ step):
        return 0.0
    moments = [chain.product().times(centred**power) for power in range(3)]
    squared_move = law @ (moments[2] - 2 * centred * moments[1] + centred**2 * moments[0])
    squared_step = law @ step**2
    is_short = law @ step <= _SHORT_STEP * min(law @ abs(x), deviation)
    if is_short and squared_step <= _SMALL_SQUARED_STEP * squared_move:
        return 0.0
    is_linear = state not in grid.model.sloped or policy.maximum.maximiser is PowerUtility
    of_mean_step, of_first_step = _WITH_LINES if is_linear else _WITH_A_SPLINE
    length = of_mean_step * np.sqrt(squared_step) + of_first_step * steps[0]
    multiple = _IF_SMOOTH + length / np.sqrt(max(squared_move, 0))
    return min(float(multiple), _LARGEST_MULTIPLE)


def _is_shared(policy: Policy, law: Tensor, state: str) -> bool:
    """Return whether any household's next value of this state does lie between grid points."""
    grid, rule = policy.grid, policy.grid.period.rules[state]
    if state in grid.model.sloped:  # a continuous choice moves it
        return True
    for chosen, probability in policy.maximum.taken():
        noisy, chance = grid.period.with_noise(chosen, rule.function.names)
        _, share = locate(grid.model.values[state], rule.function(noisy).nan_to_num())
        mass = law.take(ravelled(chosen.index, grid.nodes)) * probability * chance
        if share is not None and (mass * share * (1 - share) > 0).any():
            return True
    return False


def _change_in_law(grid: Grid, chain: Transition, law: np.ndarray, states: list[str]) -> np.ndarray:
    """Return the change in the law, if these grids kept only every second point."""
    moves = chain.M
    for name in states:
        moves = _thinned(moves, grid, name)
    thinned = chain.with_moves(moves)
    forward = thinned.product().transposed()
    # The change δ in the visits to the nodes solves δ = source + forward(δ).
    source = torch.from_numpy(forward.times(law) - chain.product().transposed_times(law))
    change = thinned.lifetime(source) if grid.has_periods else krylov(forward, source, _RESIDUAL).d
    return change.numpy() - law * change.numpy().sum()


def _thinned(moves: scipy.sparse.csr_array, grid: Grid, state: str) -> scipy.sparse.csr_array:
    """Return the moves with each arrival at an odd point of this state shared by its neighbours."""
    points = _points(grid, state)
    stride = math.prod(list(grid.nodes.values())[list(grid.nodes).index(state) + 1 :])
    is_odd, upper_share = np.zeros(len(points), int), np.zeros_like(points)
    is_odd[1:-1:2] = 1
    upper_share[1:-1] = (points[1:-1] - points[:-2]) / (points[2:] - points[:-2])
    arrival = moves.indices
    shift = _at_nodes(grid, state, stride * is_odd).take(arrival)
    if grid.possible is not None:  # an arrival stays if it has an impossible neighbour
        possible = grid.indicator().reshape(-1).numpy() > 0
        shift *= possible[arrival - shift] & possible[arrival + shift]
    upper = moves.data * _at_nodes(grid, state, upper_share).take(arrival)
    weights = np.stack([moves.data - upper, upper], 1).ravel()
    columns = np.stack([arrival - shift, arrival + shift], 1).ravel()
    return scipy.sparse.csr_array((weights, columns, 2 * moves.indptr), moves.shape)


def _points(grid: Grid, state: str) -> np.ndarray:
    return grid.model.values[state].detach().numpy()


def _at_nodes(grid: Grid, state: str, by_point: np.ndarray) -> np.ndarray:
    """Return an array that has an entry for each point of a state, with one for each flat node."""
    place = [-1 if name == state else 1 for name in grid.nodes]
    return np.full(tuple(grid.nodes.values()), by_point.reshape(place)).ravel()
