"""The parts of `torch_adacrr.lightning.NoisyLabelFilter`: what it takes to hand each batch to the filter.

`gate.py` holds the hooks on the heads, and `refresh.py` what is done between epochs. Dense labels are read in
`patches.py`, and judged in `pictures.py`.
"""
