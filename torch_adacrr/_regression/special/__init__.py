"""Data that a plain cut would misjudge: ties, categories, uneven noise, long tails, far rows and faint columns."""
