"""The library against all-electron equations of state of fcc elements (Bosoni et al., Nat. Rev. Phys. 6, 45 (2024)).

That study's k-grid is too dear for a small machine, so it is approached in two steps. The energy is self-consistent
at five volumes on a coarse grid with broad smearing. At three of them, the levels of that potential on a dense grid
give the correction to the study's smearing (Harris and Foulkes), which is interpolated. With --full, `task = "eos"`
runs on the dense grid instead. Results are appended to a file, and are repeated only on a finer grid.
"""

import argparse
import json
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from common import SHARED, run_pardft

from pardft.cli.process import prepare_process

prepare_process()
import numpy as np

from pardft.analysis.eos import fit_birch_murnaghan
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
    from pardft.input.reading import read_input
    from pardft.linalg.vectors import SINGLE
    from pardft.methods.grid import guess
    from pardft.methods.grid.hamiltonian import Hamiltonian
    from pardft.methods.grid.observables import observe
    from pardft.parallel.comm import Comm
    from pardft.runs.plan import make_plan
    from pardft.scf.occupations import fill
    from pardft.solvers.davidson import lowest_eigenpairs
    from pardft.spaces.planewave.transfer import transferred

    def plan_of(dense):
        assignments = [
            f"{key}={json.dumps(value)}"
            for key, value in keys_of(element, dense, fineness if dense or element in NOBLE_GASES else 1).items()
        ]
        return make_plan(read_input(Path(__file__).with_name("inputs") / "empty.toml", assignments, None), Comm())

    def at(plan, factor):
        return replace(plan, model=plan.model.scaled(factor)).solution(Comm())

    def band_energy(factor, state):
        """On the dense grid, with -TS. The orbitals of one volume are the start for the next."""
        problem, bands, levels = at(dense, factor).problem, state.bands, []
        hamiltonian = Hamiltonian(problem.space, problem.terms, state.density, SINGLE)
        tolerances = np.where(np.arange(bands) < dense.model.electrons / 2 + 1.6, 3e-7, 3e-5)
        for k, basis in enumerate(problem.space.bases.values()):
            start = kept.get(k)
            start = transferred(start, basis) if start else guess.atomic_orbitals(basis, problem.system.species, bands)
            start = guess.with_more_bands(start, bands)
            kept[k], found, _ = lowest_eigenpairs(hamiltonian.at(basis, 0), start, tolerances)
            levels.append(found)
        filling = fill(problem.model, np.array([levels]), problem.space.kpoints.weights)
        return np.sum(filling.weights * levels) + filling.smearing_energy

    coarse, dense = plan_of(False), plan_of(True)
    energies, corrections, kept, last = [], [], {}, None
    for index, factor in enumerate(FACTORS):
        solution = at(coarse, factor)
        if last:
            solution.take_over(last)
        *_, state = solution.iterate(coarse.tolerance)
        energies.append(observe(solution).free_energy)
        if index % 2 == 0 and element not in NOBLE_GASES:
            own = np.sum(state.filling.weights * state.levels) + state.filling.smearing_energy
            corrections.append(band_energy(factor, state) - own)
        last = solution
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
