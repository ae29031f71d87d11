"""The parts of `torch_adacrr.trainer`, whose own file holds the loop."""
