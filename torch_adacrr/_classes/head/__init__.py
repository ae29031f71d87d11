"""The head that the user gets, fitted to the verdicts."""
