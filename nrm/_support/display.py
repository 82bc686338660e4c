"""How a notebook displays a problem, a fluid solution and other tables."""

import html
from typing import Any


def as_html(heading: object, *tables: Any) -> str:
    """A heading and pandas tables. Neither a browser nor MathJax reads a name in them as markup."""
    body = "".join(table.to_html(float_format="{:.6g}".format, na_rep="") for table in tables)
    title = html.escape(str(heading))
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{title}</p>{body}</div>'.replace(
        "$", "<span>$</span>"
    )
