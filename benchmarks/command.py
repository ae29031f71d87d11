"""Runs `python -m torch_adacrr` in this process, so that its imports are paid for only once."""

import contextlib
import io
import runpy
import sys
from unittest import mock


def run_command(*arguments):
    printed = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["torch-adacrr", *map(str, arguments)]),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
    ):
        try:
            runpy.run_module("torch_adacrr", run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(printed.getvalue()) from None
