"""How today's reward and the future combine, and how risk is averaged.

`base.py` has the interface. Each kind of preferences is one file beside it.
"""

from faithful_sa.program.preferences.base import Preferences
from faithful_sa.program.preferences.discounted_sum import DiscountedSum
from faithful_sa.program.preferences.epstein_zin import EpsteinZin
from faithful_sa.program.preferences.risk_sensitive import RiskSensitive

__all__ = ["DiscountedSum", "EpsteinZin", "Preferences", "RiskSensitive"]
