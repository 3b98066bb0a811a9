"""Step 5: tests an estimate on draws that the run never saw. Read it in this order.

1. `fresh_draws.py` sums the residuals of those draws at the estimate.
2. `verdict.py` decides from them whether to fail, to warn or to accept.
3. `diagnosis.py` names the likely cause of a wrong estimate, and a remedy.
4. `shape_of_root.py` looks for a root that repels, is not determined, or lies at infinity.
"""
