"""Passes over the rows of `X`: in memory, streamed or sharded. Nothing here knows of labels or of users' containers."""
