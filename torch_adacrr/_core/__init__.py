"""What all the parts use: the mask and its cut, checks, numerics and warnings."""
