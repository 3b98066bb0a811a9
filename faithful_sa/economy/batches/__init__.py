"""A path of households whose choices are all continuous, computed for many dates at once.

Python's overhead for each date would cost more than the arithmetic. So `dated` declares the
household again, with the date as one more state. `by_euler` or `by_conditions` then finds the
choices at all dates, and `course` moves the households forward under them.
"""
