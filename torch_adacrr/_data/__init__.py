"""What users bring, turned into checked tensors and passes over rows."""
