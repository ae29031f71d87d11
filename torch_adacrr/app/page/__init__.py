"""Checking rows by hand: on the page in a browser, or in a sheet."""
