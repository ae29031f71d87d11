"""Linear heads and their solvers. Nothing here knows that labels can be wrong."""
