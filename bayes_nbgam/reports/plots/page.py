"""A page of axes, and the colours and text that all figures share."""

import io
import math
import textwrap
from collections.abc import Callable

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, without its yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED = COLOURS[:2]
GREY = "#666666"
_WIDTH = 4.0


class Page(Figure):
    """A figure that a notebook shows though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plain(text: object, width: int = 0) -> str:
    """Keep Matplotlib from reading text as mathematics, and wrap it to a width."""
    lines = str(text).split("\n")
    wrapped = "\n".join(textwrap.fill(line, width) if width else line for line in lines)
    return wrapped.replace("$", r"\$")


def page(count: int, caption: str, height: float = 3.1) -> tuple[Page, list[Axes]]:
    """Lay out axes in a grid, above a caption."""
    columns = 2 if count == 4 else min(count, 3 if count <= 12 else 4)
    rows, width = math.ceil(count / columns), max(_WIDTH * columns, 6.4)
    figure = Page((width, max(height * rows, 3.6) + 0.3), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
    figure.supxlabel(plain(caption, int(width * 14)), fontsize=9, color=GREY)
    return figure, axes


def name(ax: Axes, title: str, x: str, y: str) -> None:
    """Label axes."""
    ax.set_title(plain(title, 48), fontsize=10)
    ax.set_xlabel(plain(x, 44))
    ax.set_ylabel(plain(y, 32))


def guide(line: Callable[..., object], at: float) -> None:
    """Draw a reference line, given an axes' `axhline` or `axvline`."""
    line(at, color=GREY, linewidth=0.8, linestyle=":", zorder=0)
