"""Plots of what light and X-rays see."""

from itertools import product

import numpy as np

from pardft.arrays import Table
from pardft.output.figures import Canvas, Plot, has


def _xrd(results: Table, canvas: Canvas) -> None:
    xrd = results["xrd"]
    with canvas.panels(width=5.4) as (panel,):
        panel.vlines(xrd["angles"], 0, xrd["intensities"], linewidth=1.3)
        for peak in np.argsort(xrd["intensities"])[::-1][:10]:
            label = "".join(f"{n}" if n >= 0 else rf"\overline{{{-n}}}" for n in xrd["miller"][peak])
            panel.text(
                xrd["angles"][peak], xrd["intensities"][peak] + 2, f"${label}$", ha="center", rotation=90, size="small"
            )
        panel.set(xlabel=f"2θ (degrees) at {xrd['wavelength']:g} Å", ylabel="Intensity", ylim=(0, 118))


def _optics(results: Table, canvas: Canvas) -> None:
    optics = results["optics"]
    real, imaginary = (np.einsum("eaa->ae", optics[f"dielectric_{part}"]) for part in ("real", "imaginary"))
    distinct = [a for a in range(3) if not any(np.allclose(imaginary[a], imaginary[b], 1e-4, 1e-6) for b in range(a))]
    curves = {
        "Dielectric function": {"Re ε": real, "Im ε": imaginary},
        "Refractive index": {"n": optics["refractive_index"], "κ": optics["extinction"]},
        "Reflectance": {"R": optics["reflectance"]},
        "Absorption (10⁶/cm)": {"α": np.divide(optics["absorption"], 1e6)},
        "Energy loss, −Im 1/ε": {"L": imaginary / np.maximum(real**2 + imaginary**2, 1e-12)},
    }
    with canvas.panels(2, 3, width=3.5) as (*axes, joint):
        for panel, (title, parts) in zip(axes, curves.items(), strict=True):
            for (name, rows), axis in product(parts.items(), distinct):
                label = name + f", {'xyz'[axis]}" * (len(distinct) > 1)
                panel.plot(
                    optics["energies"],
                    rows[axis],
                    linewidth=1.1,
                    label=label if len(parts) * len(distinct) > 1 else None,
                )
            panel.set(ylabel=title)
        if "plasma_frequencies" in optics:  # the Drude term dwarfs the rest
            axes[0].set(ylim=(-20, 20))
            axes[1].set(ylim=(0, 10))
        joint.plot(optics["energies"], optics["joint_density_of_states"], linewidth=1.1)
        joint.set(ylabel="Joint density of states (1/eV)")
        for panel in (*axes, joint):
            panel.set(xlabel="Photon energy (eV)", xlim=(0, optics["energies"][-1]))


PLOTS: dict[str, Plot] = {"xrd": (has("xrd"), _xrd), "optics": (has("optics"), _optics)}
