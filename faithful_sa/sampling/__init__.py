"""Sampled problems as plain data, and the batched torch operations that define their oracles."""
