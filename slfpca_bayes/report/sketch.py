"""A finding with its figures, and the drawing of those."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from slfpca_bayes.report.advice import with_flags
from slfpca_bayes.report.material import Material, collected
from slfpca_bayes.report.words import sentence

_DPI, _PIXELS_AN_INCH = 150, 100

BANDS = (
    "Shading is the 95% interval at each point, and the outer marks hold the whole curve; where they leave "
    "the grey line, the effect is clear."
)
OBSERVED = "Hollow points are plain means of the data. Intervals are 95%."


class Sketch(NamedTuple):
    """A figure that is not yet drawn, with a caption that says how to read it."""

    draw: Callable[[], Figure]
    caption: str


class Finding(NamedTuple):
    title: str
    text: str
    sketches: Sequence[Sketch] = ()


class Picture(NamedTuple):
    data: str
    width: int
    caption: str


def sketch(
    material: Material, plot: Callable[..., Figure], caption: str, *more: Any, **options: Any
) -> Sketch:
    return Sketch(partial(plot, material.source, *more, **options, labels=material.labels), caption)


def _picture(own: Sketch) -> Picture:
    """Whatever the plot warns of is said in its caption."""
    with collected() as cautions:
        figure = own.draw()
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    plt.close(figure)
    caption = " ".join([own.caption, *(sentence(f"caution: {with_flags(text)}") for text in cautions)])
    width = round(figure.get_figwidth() * _PIXELS_AN_INCH)
    return Picture(base64.b64encode(buffer.getvalue()).decode(), width, caption)


def pictures(sketches: Mapping[Any, Sequence[Sketch]]) -> dict[Any, list[Picture]]:
    return {key: [_picture(own) for own in some] for key, some in sketches.items()}
