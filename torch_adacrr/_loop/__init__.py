"""The options and the progress of every fit, and the loop of mask and refit that a regression runs."""
