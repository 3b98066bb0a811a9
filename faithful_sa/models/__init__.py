"""The paper's systems and finite MDPs, ready to be filled with your own primitives."""

from faithful_sa.models import examples
from faithful_sa.models.asset_pricing import AssetPricing
from faithful_sa.models.beliefs import HeterogeneousBeliefs
from faithful_sa.models.game import TurnBasedGame
from faithful_sa.models.mdp import MDP
from faithful_sa.models.real_option import RealOption

__all__ = ["MDP", "AssetPricing", "HeterogeneousBeliefs", "RealOption", "TurnBasedGame", "examples"]
