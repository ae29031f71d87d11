"""The linear algebra: passes over `X`, the kept rows' Gram, and the updates that refit on those rows."""
