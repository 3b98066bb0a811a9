"""The oracles of a declared model."""
