"""The command `torch-adacrr` and its review page. They need the extra `app`, and use only the package's public names.

`command.py` is where the command starts. `folder.py` is what it keeps between runs, and `session.py` is one sitting at
the page.
"""

from .script import review, review_in_sheet

__all__ = ["review", "review_in_sheet"]
