"""What the command keeps between runs, and the outputs that it writes."""
