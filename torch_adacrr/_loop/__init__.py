"""The loop that every fit runs, and its options."""
