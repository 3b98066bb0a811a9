"""Reading users' arrays; storing results and checkpoints. Nothing here pickles."""
