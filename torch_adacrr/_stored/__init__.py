"""The saved form of results, trainers and callbacks, and the upgrade of whatever an earlier release stored.

Stored data is upgraded once, as it is opened. Nothing outside this package knows of older formats.
"""
