"""A root of a few equations that are costly, may jump, and have no value at some points."""
