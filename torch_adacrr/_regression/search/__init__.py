"""The search for the clean rows. `descent.py` is one run of the loop, and `stages.py` puts those runs in order."""
