"""Figures. Matplotlib is slow to import, so only drawing does it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pardft.arrays import Array, Table
from pardft.errors import PardftError

Curves = Mapping[str, tuple[Array, Array]]
GUIDE: Table = {"color": "0.6", "linewidth": 0.7, "zorder": 0}
# Journals want fonts that are embedded whole, and text that can be edited.
_SETTINGS: Any = {"pdf.fonttype": 42, "svg.fonttype": "none", "xtick.direction": "in", "ytick.direction": "in"}


@contextmanager
def panels(
    path: Path, rows: int = 1, columns: int = 1, width: float = 4.2, formats: Sequence[str] = (), **options: Any
) -> Iterator[list[Any]]:
    """Axes to draw on. They get their legends at the end, and the figure is saved in its `formats`, or as named."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(_SETTINGS):
        figure = Figure(figsize=(0.6 + width * columns, 3.5 * rows), layout="constrained")
        axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
        yield axes
        for panel in axes:
            if (count := len(panel.get_legend_handles_labels()[0])) and not panel.get_legend():
                panel.legend(edgecolor="none", framealpha=0.85, fontsize="small", ncols=1 + count // 7)
        for file in [path.with_suffix(f".{suffix}") for suffix in formats] or [path]:
            try:
                figure.savefig(file, dpi=200)
            except (OSError, ValueError) as error:
                raise PardftError(f"cannot write the plot {file}: {error}") from None


class Style(NamedTuple):
    formats: Sequence[str] = ("png",)
    window: Sequence[float] | None = None  # of the electrons' energies about their zero, in hartree


class Canvas(NamedTuple):
    """Where and how one figure of a task is drawn."""

    stem: Path
    style: Style

    def panels(self, rows: int = 1, columns: int = 1, **options: Any) -> AbstractContextManager[list[Any]]:
        return panels(self.stem, rows, columns, formats=self.style.formats, **options)


def along_path(panel: Any, path: Table, values: Array, label: str | None = None, **style: Any) -> None:
    """Curves (points, curves) along a path, broken at its jumps, with its labels."""
    distances = np.array(path["distances"])
    for number, piece in enumerate(np.split(np.arange(len(distances)), np.flatnonzero(np.diff(distances) == 0) + 1)):
        lines = panel.plot(
            distances[piece], values[piece], marker="_" * (len(piece) == 1), **{"linewidth": 1.2} | style
        )
        lines[0].set_label(None if number else label)
    ticks: dict[float, dict[str, None]] = {}
    for index, name in path["labels"]:
        ticks.setdefault(distances[index], {})["Γ" if name == "G" else name] = None
        panel.axvline(distances[index], **GUIDE)
    panel.set_xticks(list(ticks), ["|".join(names) for names in ticks.values()])
    panel.axhline(0, linestyle="--", **GUIDE)
    panel.margins(x=0)


def fat_bands(canvas: Canvas, path: Table, values: Array, shares: Mapping[str, Array], **settings: Any) -> None:
    """A panel for each of the largest shares, with dots of that area on the bands (spins, points, bands)."""
    low, high = settings["ylim"]
    shown = (values > low) & (values < high)
    totals = {name: share[shown].sum() for name, share in shares.items()}
    names = sorted(totals, key=totals.__getitem__, reverse=True)[:8]
    names = names[:1] + [name for name in names[1:] if shares[name][shown].max(initial=0) > 0.1]
    rows = 1 + (len(names) > 5)
    names = [name for name in shares if name in names[: len(names) // rows * rows]]
    distances = np.broadcast_to(np.array(path["distances"])[:, None], values.shape[1:])
    with canvas.panels(rows, len(names) // rows, width=3.2, sharey=True) as axes:
        for panel, name in zip(axes, names, strict=True):
            for spin, (curves, share) in enumerate(zip(values, shares[name], strict=True)):
                along_path(panel, path, curves, color="0.6", linewidth=0.6)
                label = ["Up", "Down"][spin] if len(values) == 2 and panel is axes[0] else None
                panel.scatter(
                    distances, curves, 30 * share, f"C{3 * spin}", alpha=0.6, linewidths=0, zorder=3, label=label
                )
            panel.tick_params("x", labelsize="small")
            panel.set(title=as_maths(name), ylim=settings["ylim"])
        for panel in axes[:: len(axes) // rows]:
            panel.set(**settings)


def as_maths(name: str) -> str:
    """With what follows an underscore as a subscript."""
    start, _, subscript = name.rpartition("_")
    return f"{start}$_\\mathrm{{{subscript}}}$" if " " in start else name


def draw(panel: Any, curves: Curves, twins: Sequence[tuple[Array, Array]] = (), **settings: Any) -> None:
    """Labelled lines; each twin is dashed, in the colour of the line that it goes with."""
    for index, (label, curve) in enumerate(curves.items()):
        panel.plot(*curve, color=f"C{index}", linewidth=1.3, label=label)
    for index, curve in enumerate(twins):
        panel.plot(*curve, "--", color=f"C{index}", linewidth=1)
    panel.set(**settings)


# Whether some results have anything for a figure, and what draws it.
Plot = tuple[Callable[[Table], object], Callable[[Table, Canvas], None]]


def has(*keys: str) -> Callable[[Table], object]:
    """The test for results that have something under these keys, one within the other."""
    return lambda results: keys[-1] in reduce(lambda table, key: table.get(key, {}), keys[:-1], results)
