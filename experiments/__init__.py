"""Studies that span many runs. Each is a module: `python -m experiments.<name>`."""
