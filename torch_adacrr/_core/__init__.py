"""The paper's operator and loop, and what every fit shares: options, checks, warnings and numerics."""
