"""The HTML of the report and of the page."""

from pathlib import Path
from typing import Any

from ..messages import need

FIGURES = {
    "noise": "Given labels that are wrong",
    "remaining": "Suggested labels still wrong",
    "accuracy": "Accuracy on new rows",
}


def render(template: str, **values: Any) -> str:
    """Fill in one of the templates. Every value is escaped, so a row's text stays text."""
    jinja = need("jinja2")
    pages = jinja.Environment(loader=jinja.FileSystemLoader(Path(__file__).parent), autoescape=True)
    pages.filters |= {"percent": "{:.1%}".format, "commas": "{:,}".format}
    return str(pages.get_template(template).render(figures=FIGURES, **values))
