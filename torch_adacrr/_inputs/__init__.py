"""What users bring, converted and checked once."""
