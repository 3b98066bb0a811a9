"""What the user declared, and one period of it. Nothing here knows of grids of values or solvers.

Read it in this order:

1. `declaration.py` checks the arguments of `Program`, with `declared_variables.py` and
   `declared_functions.py`. `probe.py` then tries the functions at a few points, and
   `slope_check.py` tries their derivatives.
2. `points.py` holds the variables' values at many points at once.
3. `functions.py` calls a user's function on such points. `calling.py`, `lenient.py` and
   `text_values.py` let it use truth values, indices and text as it would on paper.
4. `period.py` puts the functions together into one period, with the laws of `motion.py` and
   `distributions.py`, and the draws of `random_streams.py`.
5. `simulation.py` steps through periods. `long_path.py` does so faster for one long path.
"""
