"""A figure as it goes into the page, or into TensorBoard."""

import io
from dataclasses import dataclass

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from torchslice.report.plots import Plot, figures_of, styled


@dataclass(frozen=True)
class Drawing:
    svg: bytes
    inches: float
    """Its width."""

    @classmethod
    def of(cls, figure: Figure) -> "Drawing":
        """The figure keeps the layout that this gives it. `savefig` would draw it twice."""
        svg, dpi = io.BytesIO(), figure.dpi
        with styled():
            FigureCanvasSVG(figure).print_svg(svg, metadata=dict.fromkeys(("Date", "Creator", "Type", "Format")))
        figure.dpi = dpi
        figure.set_layout_engine("none")
        return cls(svg.getvalue(), figure.get_figwidth())


def drawings_of(figures: dict[str, Figure]) -> dict[str, Drawing]:
    return {name: Drawing.of(figure) for name, figure in figures.items()}


def drawings_and_pixels(plots: dict[str, Plot]) -> tuple[dict[str, Drawing], np.ndarray]:
    """The pixels `[height, width, 3]` are those of the leading profiles."""
    drawings = drawings_of(figures := figures_of(plots))
    with styled():
        canvas = FigureCanvasAgg(figures.get("groups", figures["profiles"]))
        canvas.draw()
    return drawings, np.asarray(canvas.buffer_rgba())[..., :3]
