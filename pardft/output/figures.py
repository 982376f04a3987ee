"""Figures. Matplotlib is slow to import, so only drawing does it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pardft.arrays import Array
from pardft.errors import PardftError

Curves = Mapping[str, tuple[Array, Array]]


@contextmanager
def panels(path: Path, rows: int = 1, columns: int = 1, width: float = 4.2, **options: Any) -> Iterator[list[Any]]:
    """Axes to draw on. They get their legends, and the figure is saved, at the end."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(0.6 + width * columns, 3.5 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    yield axes
    for panel in axes:
        if count := len(panel.get_legend_handles_labels()[0]):
            panel.legend(edgecolor="none", framealpha=0.85, fontsize="small", ncols=1 + count // 7)
    try:
        figure.savefig(path, dpi=200)
    except (OSError, ValueError) as error:
        raise PardftError(f"cannot write the plot {path}: {error}") from None


def draw(panel: Any, curves: Curves, twins: Sequence[tuple[Array, Array]] = (), **settings: Any) -> None:
    """Labelled lines; each twin is dashed, in the colour of the line that it goes with."""
    for index, (label, curve) in enumerate(curves.items()):
        panel.plot(*curve, color=f"C{index}", linewidth=1.3, label=label)
    for index, curve in enumerate(twins):
        panel.plot(*curve, "--", color=f"C{index}", linewidth=1)
    panel.set(**settings)
