"""People's files: from a path to a table, what its cells and labels mean, and writing it back."""
