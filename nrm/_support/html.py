"""Tables for notebooks."""

import html
from typing import Any


def as_html(heading: object, *tables: Any) -> str:
    """A heading and pandas tables in which names stay text, for browsers and for MathJax."""
    body = "".join(table.to_html(float_format="{:.6g}".format, na_rep="") for table in tables)
    title = html.escape(str(heading))
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{title}</p>{body}</div>'.replace(
        "$", "<span>$</span>"
    )
