"""A figure that sliders redraw in a live notebook, and that stands still everywhere else."""

import os
from collections.abc import Callable
from typing import Any

import ipywidgets
from IPython.display import display
from matplotlib.figure import Figure


def slider(label: str, values: list[float], start: float) -> Any:
    """A slider over `values` that redraws when it is let go."""
    options = [(f"{value:,g}", value) for value in sorted({*values, start})]
    return ipywidgets.SelectionSlider(
        options=options, value=start, description=label, continuous_update=False
    )


def redraw(draw: Callable[..., Figure], still: bool, **sliders: Any) -> None:
    """Show `draw(**values)` under its sliders.

    A widget needs a running kernel, and has a random id. So the tests, and a run that asks for a
    `still` figure, get only the one at the starting values. A git host and the site show that.
    """
    if still or "NRM_SMOKE" in os.environ:
        display(draw(**{name: control.value for name, control in sliders.items()}))
        return
    picture = ipywidgets.interactive_output(lambda **values: display(draw(**values)), sliders)
    controls = ipywidgets.HBox(list(sliders.values()), layout={"flex_flow": "row wrap"})
    display(ipywidgets.VBox([controls, picture]))
