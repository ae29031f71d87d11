"""P(class | features) for each row, by scorers that did not see its label."""
