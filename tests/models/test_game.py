from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import faithful_sa as fsa
from tests.problems import close, game_primitives


@given(seed=st.integers(0, 2**32))
def test_against_all_pairs_of_stationary_strategies(seed):
    r1, r2, P1, P2 = game_primitives(np.random.default_rng(seed))
    one, two = np.arange(len(r1)), np.arange(len(r2))

    def value(a, b):
        moves = np.block(
            [[np.zeros((len(r1),) * 2), P1[one, a]], [P2[two, b], np.zeros((len(r2),) * 2)]]
        )
        return np.linalg.solve(np.eye(len(moves)) - 0.9 * moves, np.r_[r1[one, a], r2[two, b]])

    firsts, seconds = (list(product(*map(np.flatnonzero, np.isfinite(r)))) for r in (r1, r2))
    best = np.max([np.min([value(a, b) for b in seconds], 0) for a in firsts], 0)
    game = fsa.models.TurnBasedGame(rewards=(r1, r2), transitions=(P1, P2), beta=0.9)
    found = fsa.solve(game, tol=1e-10)
    close(np.r_[found.w, found.v], best)
    close(value(*(s.numpy() for s in game.strategies(found.w))), best)


def test_T_decodes_the_reachable_states_alone():
    game = fsa.models.examples.sparse_game(first_states=5, second_states=10_000)
    assert game._reachable_turns[1].kernel.shape[0] <= 5 * 2 * 3 * 2
    w = np.arange(5.0)
    close(game.T(w), game.encode(game.decode(w)), 1e-14)


def test_the_wrong_infinity_is_refused():
    with pytest.raises(ValueError, match=r"rewards\[1\]\[0, 1\] is -inf.*or inf for an infeasible"):
        fsa.models.TurnBasedGame(
            rewards=([[0, 0]], [[0, -np.inf]]), transitions=(np.ones((1, 2, 1)),) * 2, beta=0.9
        )
