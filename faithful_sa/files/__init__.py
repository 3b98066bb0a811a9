"""Users' tables and arrays, and a run's results, on disk."""
