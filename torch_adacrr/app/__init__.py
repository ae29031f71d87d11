"""The command `torch-adacrr` and its review page. They need the extra `app`, and use only the package's public names.

`command.py` is where the command starts. Each of its parts imports only those before it: `reading`, `embedding`,
`folder` and `page`.
"""

from .script import review, review_in_sheet

__all__ = ["review", "review_in_sheet"]
