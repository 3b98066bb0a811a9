"""The interfaces that everything else shares: systems, oracles, results and errors."""
