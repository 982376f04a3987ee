"""The plot of each task, from its part of `results.json`."""

from collections.abc import Callable
from functools import reduce
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from pardft.analysis.eos import Minimum, birch_murnaghan, murnaghan
from pardft.arrays import Array, Table
from pardft.output.figures import panels
from pardft.units import ANGSTROM, EV, GPA, KELVIN

_GUIDE = {"color": "0.6", "linewidth": 0.7, "zorder": 0}
_LEAST_SPIN = 0.05  # below which bands are not coloured by it
_DEEPEST = 25.0  # eV below the Fermi level; semicore levels would squeeze the rest


def _eos(results: Table, path: Path) -> None:
    eos = results["eos"]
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


def _relax(results: Table, path: Path) -> None:
    relax = results["relax"]
    moves_cell = np.any(relax["largest_stresses"])
    with panels(path, columns=2 + int(moves_cell), width=3.3) as (energy, force, *stress):
        energy.plot(np.subtract(relax["enthalpies"], relax["enthalpies"][-1]), "o-", markersize=4)
        energy.set(ylabel=f"{'Enthalpy' if moves_cell else 'Free energy'} above the last (eV)")
        force.semilogy(np.maximum(relax["largest_forces"], 1e-6), "o-", markersize=4)
        force.set(ylabel="Largest force (eV/Å)")
        for panel in stress:
            panel.semilogy(np.maximum(relax["largest_stresses"], 1e-6), "o-", markersize=4)
            panel.set(ylabel="Largest stress (GPa)")
        for panel in (energy, force, *stress):
            panel.set_xlabel("Step")
            panel.xaxis.get_major_locator().set_params(integer=True)


def _md(results: Table, path: Path) -> None:
    md, atoms = results["md"], len(results["species"])
    with panels(path, columns=2) as (energy, temperature):
        for key, label in (
            ("free_energies", "Potential"),
            ("kinetic_energies", "Kinetic"),
            ("conserved_energies", "Conserved"),
        ):
            energy.plot(md["times"], np.subtract(md[key], md[key][0]) * 1000 / atoms, label=label, linewidth=1.2)
        energy.set(xlabel="Time (fs)", ylabel="Change of energy (meV/atom)")
        temperature.plot(md["times"], md["temperatures"], linewidth=1.2)
        temperature.set(xlabel="Time (fs)", ylabel="Temperature (K)")


def along_path(panel: Any, path: Table, values: Array, label: str | None = None, **style: Any) -> None:
    """Curves (points, curves) along a path, broken at its jumps, with its labels."""
    distances = np.array(path["distances"])
    for number, piece in enumerate(np.split(np.arange(len(distances)), np.flatnonzero(np.diff(distances) == 0) + 1)):
        lines = panel.plot(distances[piece], values[piece], linewidth=1.2, marker="_" * (len(piece) == 1), **style)
        lines[0].set_label(None if number else label)
    ticks: dict[float, dict[str, None]] = {}
    for index, name in path["labels"]:
        ticks.setdefault(distances[index], {})["Γ" if name == "G" else name] = None
        panel.axvline(distances[index], **_GUIDE)
    panel.set_xticks(list(ticks), ["|".join(names) for names in ticks.values()])
    panel.axhline(0, linestyle="--", **_GUIDE)
    panel.margins(x=0)


def _colour_by_spin(panel: Any, bands: Table, levels: Array) -> None:
    """Along the axis on which it is largest."""
    spins = np.array(bands["spins"])
    axis = (spins**2).sum(axis=(0, 1)).argmax()
    distances = np.repeat(bands["distances"], levels.shape[1])
    dots = panel.scatter(
        distances, levels.ravel(), 7, spins[..., axis].ravel(), cmap="coolwarm", vmin=-1, vmax=1, zorder=3
    )
    panel.figure.colorbar(dots, label=f"$\\langle\\sigma_{'xyz'[axis]}\\rangle$")


def _bands(results: Table, path: Path) -> None:
    bands = results["bands"]
    levels = np.array(results["eigenvalues"]) - bands["zero"]
    with panels(path, width=5.4) as (panel,):
        is_coloured = np.abs(bands.get("spins", 0)).max() > _LEAST_SPIN
        for spin, values in enumerate(levels):
            label = ["Up", "Down"][spin] if len(levels) == 2 else None
            # In an antiferromagnet the two coincide.
            colour = "0.7" if is_coloured else f"C{3 * spin}"
            along_path(panel, bands, values, label, color=colour, linestyle=["-", "--"][spin])
        if is_coloured:
            _colour_by_spin(panel, bands, levels[0])
        # Above the lowest point of the top band, others would be missing.
        low, high = levels[levels > -_DEEPEST].min(initial=0), max(levels[..., -1].min(), bands.get("gap", 0) + 2)
        panel.set(
            ylim=(low - 0.5, high),
            ylabel=f"Energy from the {'valence maximum' if 'gap' in bands else 'Fermi level'} (eV)",
        )


def _dos(results: Table, path: Path) -> None:
    dos, total = results["dos"], np.array(results["dos"]["total"])
    energies = np.subtract(dos["energies"], dos["fermi_level"])
    shown = (energies > -_DEEPEST) & (energies < max(dos["complete_below"] - dos["fermi_level"], 0.5))
    shown &= np.cumsum(total.sum(axis=0) * shown)[np.minimum(np.arange(len(shown)) + 20, len(shown) - 1)] > 1e-6
    with panels(path, width=5.4) as (panel,):
        for spin, sign in enumerate((1, -1)[: len(total)]):
            panel.fill_between(
                energies[shown], sign * total[spin, shown], color="0.85", label=None if spin else "Total"
            )
            visible = {name: np.array(rows)[:, shown] for name, rows in dos["projected"].items()}
            for number, (name, rows) in enumerate(
                item for item in visible.items() if item[1].max() > 0.01 * total[:, shown].max()
            ):
                panel.plot(
                    energies[shown], sign * rows[spin], color=f"C{number}", linewidth=1, label=None if spin else name
                )
        panel.axvline(0, linestyle="--", **_GUIDE)
        panel.margins(x=0)
        panel.set(
            xlabel="Energy from the Fermi level (eV)", ylabel="States (1/eV)" + ", up and down" * (len(total) == 2)
        )
        panel.set_ylim(bottom=0 if len(total) == 1 else None)


def _converge(results: Table, path: Path) -> None:
    found = results["converge"]
    scans = {name: found[f"{name}_scan"] for name in ("cutoff", "grid") if f"{name}_scan" in found}
    with panels(path, columns=max(len(scans), 1)) as axes:
        for panel, (name, rows) in zip(axes, scans.items(), strict=False):
            errors = [1000 * abs(row["free_energy_per_atom"] - rows[-1]["free_energy_per_atom"]) for row in rows[:-1]]
            places = [row[name] if name == "cutoff" else "×".join(map(str, row[name])) for row in rows[:-1]]
            panel.semilogy(places, np.maximum(errors, 1e-4), "o-", markersize=4)
            panel.axhline(1000 * found["accuracy"], linestyle="--", **_GUIDE)
            panel.set(
                xlabel="Cutoff (eV)" if name == "cutoff" else "k-grid", ylabel="Distance from the last (meV/atom)"
            )
            panel.tick_params("x", rotation=45 * (name == "grid"))


def _cohesive(results: Table, path: Path) -> None:
    energy = results["cohesive"]["energy_per_atom"]
    with panels(path, width=3) as (panel,):
        panel.hlines([0, -energy], [0, 1.2], [0.8, 2], linewidth=2)
        panel.annotate("", (1, -energy), (1, 0), arrowprops={"arrowstyle": "->"})
        panel.text(1.07, -energy / 2, f"{energy:.3f} eV")
        panel.set_xticks([0.4, 1.6], ["Free atoms", "Bound"])
        panel.set(ylabel="Energy (eV/atom)")


def _anisotropy(results: Table, path: Path) -> None:
    found = results["anisotropy"]
    energies = 1000 * np.array(found["energies"])
    with panels(path) as (panel,):
        panel.plot(energies, "o")
        labels = [" ".join(f"{x:.2g}" for x in direction) for direction in found["directions"]]
        panel.set_xticks(range(len(labels)), labels, rotation=45 * (len(labels) > 4))
        panel.set(xlabel="Direction of the moments", ylabel="Energy (meV/cell)", xlim=(-0.5, len(labels) - 0.5))


def _potential(results: Table, path: Path) -> None:
    profile = results["planar_average"]
    with panels(path, width=5) as (panel,):
        panel.plot(profile["heights"], profile["potential"], linewidth=1.3, label="Electrostatic potential")
        panel.axhline(results["fermi_level"], color="C1", linestyle="--", linewidth=1, label="Fermi level")
        for level in results.get("vacuum_levels", ()):
            panel.axhline(level, **_GUIDE)
        panel.margins(x=0)
        panel.set(xlabel="Height (Å)", ylabel="Planar average (eV)")


def _xrd(results: Table, path: Path) -> None:
    xrd = results["xrd"]
    with panels(path, width=5.4) as (panel,):
        panel.vlines(xrd["angles"], 0, xrd["intensities"], linewidth=1.3)
        for peak in np.argsort(xrd["intensities"])[::-1][:10]:
            label = "".join(f"{n}" if n >= 0 else rf"\overline{{{-n}}}" for n in xrd["miller"][peak])
            panel.text(
                xrd["angles"][peak], xrd["intensities"][peak] + 2, f"${label}$", ha="center", rotation=90, size="small"
            )
        panel.set(xlabel=f"2θ (degrees) at {xrd['wavelength']:g} Å", ylabel="Intensity", ylim=(0, 118))


def _lines(panel: Any, frequencies: Array, heights: Array, label: str) -> None:
    """A spectrum of Lorentzians."""
    axis = np.linspace(0, 1.08 * max(frequencies.max(), 10), 1500)
    panel.plot(axis, heights @ (1 / (1 + ((axis - frequencies[:, None]) / (axis[-1] / 300)) ** 2)), linewidth=1.2)
    panel.set(xlabel="Frequency (cm⁻¹)", ylabel=label, xlim=(0, axis[-1]), ylim=(0, None))


def _phonons(results: Table, path: Path) -> None:
    phonons, frequency = results["phonons"], "Frequency (cm⁻¹)"
    if "dispersion" in phonons:
        with panels(path, columns=2, width=3.2, sharey=True, width_ratios=[4, 1]) as (bands, dos):
            along_path(bands, phonons["dispersion"], np.array(phonons["dispersion"]["frequencies"]), color="C0")
            dos.fill_betweenx(phonons["dos"]["frequencies"], phonons["dos"]["total"], color="0.75")
            bands.set(ylabel=frequency, ylim=(min(np.min(phonons["dispersion"]["frequencies"]), 0), None))
            dos.set(xlabel="States", xticks=[], xlim=(0, None))
        return
    with panels(path) as (panel,):
        for place, row in enumerate(phonons["frequencies"]):
            panel.hlines(row, place - 0.3, place + 0.3, linewidth=1.2)
        panel.set_xticks(range(len(phonons["qpoints"])), [" ".join(f"{x:.3g}" for x in q) for q in phonons["qpoints"]])
        panel.set(xlabel="Wave vector", ylabel=frequency)


def _phonons_thermal(results: Table, path: Path) -> None:
    thermal = results["phonons"]["thermal"]
    with panels(path, columns=2) as (energy, capacity):
        energy.plot(thermal["temperatures"], thermal["free_energies"])
        energy.set(xlabel="Temperature (K)", ylabel="Free energy of the vibrations (eV/cell)")
        for key, label in (("heat_capacities", "Heat capacity"), ("entropies", "Entropy")):
            capacity.plot(thermal["temperatures"], np.multiply(thermal[key], EV / KELVIN), label=label)
        capacity.set(xlabel="Temperature (K)", ylabel=r"$k_\mathrm{B}$/cell")


def _phonons_spectra(results: Table, path: Path) -> None:
    gamma, labels = (
        results["phonons"]["gamma"],
        {"infrared_intensities": "Infrared (D²/Å²u)", "raman_activities": "Raman (Å⁴/u)"},
    )
    kinds = [key for key in labels if key in gamma]
    with panels(path, columns=len(kinds)) as axes:
        for panel, key in zip(axes, kinds, strict=True):
            _lines(
                panel,
                np.array(gamma["frequencies"]),
                np.round(gamma[key], 6) * (np.array(gamma["frequencies"]) > 0),
                labels[key],
            )


def _optics(results: Table, path: Path) -> None:
    optics = results["optics"]
    real, imaginary = (np.einsum("eaa->ae", optics[f"dielectric_{part}"]) for part in ("real", "imaginary"))
    distinct = [a for a in range(3) if not any(np.allclose(imaginary[a], imaginary[b], 1e-4, 1e-6) for b in range(a))]
    curves = {
        "Dielectric function": {"Re ε": real, "Im ε": imaginary},
        "Refractive index": {"n": optics["refractive_index"], "κ": optics["extinction"]},
        "Reflectance": {"R": optics["reflectance"]},
        "Absorption (10⁶/cm)": {"α": np.divide(optics["absorption"], 1e6)},
    }
    with panels(path, 2, 3, width=3.5) as (*axes, joint, spare):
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
        spare.remove()
        for panel in (*axes, joint):
            panel.set(xlabel="Photon energy (eV)", xlim=(0, optics["energies"][-1]))


# By the keys that lead to what they show.
_PLOTS: dict[str, Callable[[Table, Path], None]] = {
    "eos": _eos,
    "relax": _relax,
    "md": _md,
    "bands": _bands,
    "dos": _dos,
    "converge": _converge,
    "cohesive": _cohesive,
    "anisotropy": _anisotropy,
    "planar_average": _potential,
    "xrd": _xrd,
    "phonons": _phonons,
    "phonons.thermal": _phonons_thermal,
    "phonons.gamma.infrared_intensities": _phonons_spectra,
    "optics": _optics,
}


def plot_results(results: Table, folder: Path) -> list[Path]:
    """Draw all that there is to draw, and return the files."""
    pictures = {
        folder / f"{plot.__name__[1:].replace('_', '-')}.png": plot
        for keys, plot in _PLOTS.items()
        if reduce(lambda table, key: table.get(key, {}), keys.split(".")[:-1], results).get(keys.split(".")[-1])
        is not None
    }
    for picture, plot in pictures.items():
        plot(results, picture)
    return list(pictures)
