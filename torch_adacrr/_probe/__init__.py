"""Class labels: judge each row out of sample, then fit a logistic head on what is believed."""
