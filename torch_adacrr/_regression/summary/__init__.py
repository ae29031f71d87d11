"""What a finished search has to say: its estimates and its warnings."""
