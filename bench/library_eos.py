"""The library against all-electron equations of state of fcc elements (Bosoni et al., Nat. Rev. Phys. 6, 45 (2024)).

That study's k-grid is too dear for a small machine, so it is approached in two steps. The energy is self-consistent
at five volumes on a coarse grid with broad smearing. At three of them, the levels of that potential on a dense grid
give the correction to the study's smearing (Harris and Foulkes), which is interpolated. With --full, `task = "eos"`
runs on the dense grid instead. Results are appended to a file, and are repeated only on a finer grid.
"""

import argparse
import json
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from common import SHARED, run_pardft

from pardft.cli.process import prepare_process

prepare_process()
import numpy as np

from pardft.crystal.eos import fit_birch_murnaghan
from pardft.units import ANGSTROM, GPA

REFERENCE = json.loads((SHARED / "reference" / "eos-all-electron-fcc.json").read_text())
FACTORS = np.linspace(0.94, 1.06, 5)
NOBLE_GASES = ("He", "Ne", "Ar", "Kr", "Xe")


def keys_of(element, dense, fineness):
    side = (4 * REFERENCE[element]["volume_per_atom"]) ** (1 / 3)
    grid = 2 * round(fineness * (2 if element in NOBLE_GASES else np.clip(round(36 / side), 6, 11) if dense else 4))
    return {
        "structure.cell": (side / 2 * (1 - np.eye(3))).tolist(),
        "structure.species": [element],
        "structure.positions": [[0, 0, 0]],
        "spin.polarized": False,
        "task": "eos",
        "kpoints.grid": [grid] * 3,
        "occupations.smearing": "fermi-dirac" if dense else "gaussian",
        "occupations.width": "0.0045 Ry" if dense else f"{10 / side**2 / 27.2:.4f} Ha",
        "scf.tolerance": "1e-9 Ha" if element in NOBLE_GASES else "5e-7 Ha",
    }


def two_steps(element, fineness):
    from pardft.io.inputs import read_input
    from pardft.parallel.comm import Comm
    from pardft.parallel.layout import Layout, ProcessGrid
    from pardft.planewave.orbitals import SINGLE, Orbitals
    from pardft.planewave.sphere import miller_keys
    from pardft.scf import davidson, guess, hamiltonian, loop, mixing, observables, occupations, problem, state
    from pardft.tasks.plan import make_plan

    def plan_of(dense):
        assignments = [
            f"{key}={json.dumps(value)}"
            for key, value in keys_of(element, dense, fineness if dense or element in NOBLE_GASES else 1).items()
        ]
        return make_plan(read_input(Path(__file__).with_name("inputs") / "empty.toml", assignments, None), Comm())

    def carried_over(old, basis):
        """The orbitals of one volume as a start for the next."""
        keys, wanted = miller_keys(old.basis.miller), miller_keys(basis.miller)
        places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return Orbitals(basis, old.coefficients.take(places, axis=1) * (keys[places] == wanted))

    def band_energy(factor, operator, bands):
        """On the dense grid, with -TS."""
        system, levels = problem.KohnSham(dense.model.scaled(factor), dense.discretization, ranks), []
        tolerances = np.where(np.arange(bands) < dense.model.electrons / 2 + 1.6, 3e-7, 3e-5)
        operator.terms = system.terms
        for k, basis in enumerate(system.bases.values()):
            start = carried_over(kept[k], basis) if k in kept else guess.atomic_orbitals(basis, system.species, bands)
            start = guess.with_more_bands(start, bands)
            kept[k], found, _ = davidson.lowest_eigenpairs(operator.at(basis, 0), start, tolerances)
            levels.append(found)
        filling = occupations.fill(system.model, np.array([levels]), system.kpoints.weights)
        return np.sum(filling.weights * levels) + filling.smearing_energy

    ranks, coarse, dense = ProcessGrid(Comm(), Layout()), plan_of(False), plan_of(True)
    energies, corrections, kept, last = [], [], {}, None
    for index, factor in enumerate(FACTORS):
        system = problem.KohnSham(coarse.model.scaled(factor), coarse.discretization, ranks)
        start = state.State(guess.atomic_density(system.model, system.atoms), coarse.discretization.bands)
        if last:
            orbitals = {c: carried_over(last.orbitals[c], basis) for c, basis in system.bases.items()}
            start = state.State(start.density, last.bands, orbitals, error=1e-3)
        *_, last = loop.iterate(system, start, mixing.Mixer(system, 0.9, 12, True), coarse.tolerance)
        energies.append(observables.observe(system, last).free_energy)
        if index % 2 == 0 and element not in NOBLE_GASES:
            own = np.sum(last.filling.weights * last.levels) + last.filling.smearing_energy
            operator = hamiltonian.Hamiltonian(system, last.density, SINGLE)
            corrections.append(band_energy(factor, operator, last.bands) - own)
    if corrections:
        energies += np.polynomial.Polynomial.fit(FACTORS[::2], corrections, 2)(FACTORS)
    fit = fit_birch_murnaghan(coarse.model.structure.volume * FACTORS, np.array(energies))

    return in_units(fit), coarse.discretization.cutoff


def in_units(fit):
    return [np.nan] * 3 if fit is None else [fit.volume / ANGSTROM**3, fit.modulus / GPA, fit.derivative]


def full(element, fineness):
    assignments = [f"--set={key}={json.dumps(value)}" for key, value in keys_of(element, True, fineness).items()]
    results = run_pardft(1, Path(__file__).with_name("inputs") / "empty.toml", *assignments)[0]
    return [results["eos"][key] for key in REFERENCE[element]], results["cutoff"] / 27.211386246


def measure(method, fineness, element):
    (values, cutoff), true = method(element, fineness), np.array(list(REFERENCE[element].values()))
    differences = 2 * (values - true) / (values + true)
    nu = 100 * np.linalg.norm(differences / [1, 20, 400])
    return {
        "element": element,
        "nu": nu,
        "cutoff": round(cutoff),
        "fineness": fineness,
        "percent": (100 * differences).round(2).tolist(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="of results, one JSON object a line")
    parser.add_argument("elements", nargs="*", default=list(REFERENCE))
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--fineness", type=float, default=1, help="multiplies the dense grid along each axis")
    arguments = parser.parse_args()
    arguments.file.touch()
    rows = {row["element"]: row for row in map(json.loads, arguments.file.read_text().splitlines())}
    with get_context("spawn").Pool() as pool, arguments.file.open("a") as file:
        missing = [e for e in arguments.elements if e not in rows or rows[e].get("fineness", 1) < arguments.fineness]
        for row in pool.imap_unordered(
            partial(measure, full if arguments.full else two_steps, arguments.fineness), missing
        ):
            rows[row["element"]] = row
            print(json.dumps(row), file=file, flush=True)
    chosen = [rows[element] for element in arguments.elements]
    cells = [
        f"{row['element']} | {row['cutoff']} | {row['nu']:.2f}" + "*" * (row.get("fineness", 1) > 1) for row in chosen
    ]
    print("| Element | Cutoff (Ha) | ν " * 4 + "|\n" + "|---" * 12 + "|")
    for line in range(lines := -(-len(cells) // 4)):
        print("| " + " | ".join(cells[line::lines]) + " |")
    nus = np.nan_to_num([row["nu"] for row in chosen], nan=np.inf)
    mean_cutoff = np.mean([row["cutoff"] for row in chosen])
    print(f"Median ν {np.median(nus):.3f}; {np.mean(nus < 0.33):.0%} below 0.33; mean cutoff {mean_cutoff:.1f} Ha")
