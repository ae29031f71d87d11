"""What was recorded of each row, and how likely that is under each true class."""
