"""Plots. Matplotlib is slow to import, so only drawing does it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pardft.arrays import Array
from pardft.crystal.eos import Minimum, birch_murnaghan, murnaghan
from pardft.errors import PardftError
from pardft.io.schema import Table
from pardft.units import ANGSTROM, EV, GPA

Curves = Mapping[str, tuple[Array, Array]]


@contextmanager
def panels(path: Path, rows: int = 1, columns: int = 1) -> Iterator[list[Any]]:
    """Axes to draw on. They get their legends, and the figure is saved, at the end."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(0.6 + 4.2 * columns, 3.5 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    yield axes
    for panel in axes:
        if count := len(panel.get_legend_handles_labels()[0]):
            panel.legend(frameon=False, fontsize="small", ncols=1 + count // 7)
    try:
        figure.savefig(path, dpi=150)
    except (OSError, ValueError) as error:
        raise PardftError(f"cannot write the plot {path}: {error}") from None


def draw(panel: Any, curves: Curves, twins: Sequence[tuple[Array, Array]] = (), **settings: Any) -> None:
    """Labelled lines; each twin is dashed, in the colour of the line that it goes with."""
    for index, (label, curve) in enumerate(curves.items()):
        panel.plot(*curve, color=f"C{index}", linewidth=1.3, label=label)
    for index, curve in enumerate(twins):
        panel.plot(*curve, "--", color=f"C{index}", linewidth=1)
    panel.set(**settings)


def plot_eos(eos: Table, path: Path) -> None:
    """From the `eos` of results.json."""
    volumes, energies = np.array(eos["volumes_per_atom"]), np.array(eos["free_energies_per_atom"])
    zero, fine = eos.get("free_energy_per_atom", energies.min()), np.linspace(volumes.min(), volumes.max(), 200)
    with panels(path) as (panel,):
        fits = [
            ("Birch-Murnaghan", birch_murnaghan, eos, "-"),
            ("Murnaghan", murnaghan, eos.get("murnaghan", {}), "--"),
        ]
        for name, form, fit, style in fits if "murnaghan" in eos else ():
            volume, modulus = fit["volume_per_atom"], fit["bulk_modulus"]
            in_ev = modulus * GPA * ANGSTROM**3 / EV
            curve = form(fine, Minimum(fit["free_energy_per_atom"], volume, in_ev, fit["bulk_modulus_derivative"]))
            panel.plot(fine, 1000 * (curve - zero), style, label=f"{name}: {volume:.3f} Å³, {modulus:.1f} GPa")
        panel.plot(volumes, 1000 * (energies - zero), "ko", markersize=4)
        panel.set(xlabel="Volume (Å³/atom)", ylabel="Free energy (meV/atom)")
