"""The parts of `torch_adacrr.lightning.NoisyLabelFilter`: what it takes to hand each batch to the filter.

`gate.py` holds the hooks on the heads. The filter itself is in `_stream/`.
"""
