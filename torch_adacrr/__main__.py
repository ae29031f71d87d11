"""`python -m torch_adacrr` is the command `torch-adacrr`."""

import sys

from .app.command import main

if __name__ == "__main__":
    sys.exit(main())
