"""The parts of `torch_adacrr.lightning.NoisyLabelFilter`. None of them imports Lightning."""
