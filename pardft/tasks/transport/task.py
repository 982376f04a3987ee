"""`task = "transport"`: conductivity, mobility, Seebeck coefficient and the electrons' conduction of heat."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Annotated, NamedTuple

import numpy as np

from pardft.analysis.transport.bands import Samples, side_by_side
from pardft.analysis.transport.boltzmann import Coefficients, coefficients
from pardft.analysis.transport.scattering import rates
from pardft.arrays import Array
from pardft.crystal.structure import Structure
from pardft.errors import InputError
from pardft.input.schema import Settings
from pardft.output.tables import VOIGT, format_table, voigt_columns
from pardft.runs.forecast import Forecast
from pardft.runs.job import Job
from pardft.runs.plan import Plan
from pardft.runs.task import Needs, Task
from pardft.storage.records import Result
from pardft.tasks.phonons.task import vibrations
from pardft.tasks.scf import ground_state
from pardft.tasks.transport import choices, electron_phonon
from pardft.tasks.transport.choices import TransportKeys
from pardft.tasks.transport.coupled import CoupledProgress, scatter
from pardft.tasks.transport.electrons import (
    Electrons,
    checked_functions,
    has_no_gap,
    on_a_fine_grid,
    warn_beyond_the_window,
)
from pardft.tasks.wannier.choices import WannierKeys, spaced_grid
from pardft.timing import timed
from pardft.units import EV, FEMTOSECOND, KELVIN, METRE, MOBILITY, SIEMENS, VOLT_PER_KELVIN, WATT_PER_KELVIN

_USUAL_DOPING = {3: (1e16, 1e18, 1e20), 2: (1e10, 1e12, 1e13)}  # of electrons, and as many holes
_COARSER, _UNCERTAIN = 0.75, 0.1  # the grid that is compared, and the change at which there is a warning
_LONGEST_LIFE = 1e6 * FEMTOSECOND
_HEADINGS = ["temperature (K)", "doping", "potential (eV)", "σ", "S (μV/K)", "κ", "mobility (cm²/Vs)"]


@dataclass
class Transport(Result):
    """Tables are (temperatures, dopings, ...). Those that a sheet has for its area are already in their units."""

    grid: tuple[int, ...]
    temperatures: Annotated[Array, KELVIN]
    doping: Array
    chemical_potentials: Annotated[Array, EV]
    conductivity: Array
    seebeck: Annotated[Array, 1e-6 * VOLT_PER_KELVIN]
    heat_conductivity: Array
    grid_errors: Array  # relative, of the conductivity
    mobility: Annotated[Array | None, MOBILITY] = None
    relaxation_time: Annotated[float | None, FEMTOSECOND] = None


class _Condition(NamedTuple):
    kt: float
    potential: float
    samples: Samples


def _has_phonons(settings: Settings) -> bool:
    return settings.of(TransportKeys).scattering == "phonons"


def _size(structure: Structure, unit: float) -> float:
    """The volume of a cell or the area of a sheet's, in this unit of length."""
    return float(structure.volume / structure.heights[structure.is_open].prod() / unit ** sum(structure.periodic))


def _wannier_grid(plan: Plan) -> tuple[int, ...]:
    return (
        choices.grids_of(plan).wannier
        if _has_phonons(plan.settings)
        else plan.settings.of(WannierKeys).grid or spaced_grid(plan)
    )


def forecast(plan: Plan) -> Forecast:
    keys = plan.settings.of(TransportKeys)
    choices.refuse_the_unsupported(plan)
    added = np.abs(keys.doping or 0).max() * _size(plan.model.structure, METRE / 100)
    if added > 0.5 * len(plan.model.structure.species):
        raise InputError(f"{plan.source.where('transport.doping')}: that is over half an electron an atom; lower it")
    if _has_phonons(plan.settings) and plan.source.has("transport.relaxation_time"):
        raise InputError(f"{plan.source.where('transport.relaxation_time')}: the phonons set that; leave one out")
    return (
        choices.coupling_forecast(plan)
        if _has_phonons(plan.settings)
        else choices.band_forecast(plan, _wannier_grid(plan))
    )


@timed("Boltzmann's equation")
def _conditions(electrons: Electrons, temperatures: tuple[float, ...], added: Array) -> list[_Condition]:
    bands, pairs = electrons.bands, list(product(temperatures, added.tolist()))
    potentials = [bands.chemical_potential(electrons.undoped + more, kt) for kt, more in pairs]
    return [_Condition(kt, mu, bands.samples(mu, kt)) for (kt, _), mu in zip(pairs, potentials, strict=True)]


@timed("Boltzmann's equation")
def _solved(electrons: Electrons, conditions: list[_Condition], times: Sequence[Array | float]) -> Coefficients:
    products = electrons.products
    found = [
        coefficients(electrons.bands, c.samples, products, own, c.potential, c.kt)
        for c, own in zip(conditions, times, strict=True)
    ]
    return Coefficients(*map(np.array, zip(*found, strict=True)))


def _times(spectra: Array, states: Array, condition: _Condition) -> Array:
    """In which a current decays."""
    own = spectra[np.searchsorted(states, condition.samples.states), 1]
    return 1 / np.maximum(rates(own, condition.samples.energies, condition.potential, condition.kt), 1 / _LONGEST_LIFE)


def _report(job: Job[CoupledProgress], record: Transport) -> None:
    saved, dimensions = record.saved(), sum(job.plan.model.structure.periodic)
    names = ["conductivity", "seebeck", "heat_conductivity", "mobility"][: 3 + (record.mobility is not None)]
    places = [
        *np.reshape(np.meshgrid(saved["temperatures"], record.doping, indexing="ij"), (2, -1)),
        saved["chemical_potentials"].ravel(),
    ]
    means = [np.einsum("tdaa->td", saved[name]).ravel() / dimensions for name in names]
    units = "σ in S/m, κ in W/(m K), doping in 1/cm³" if dimensions == 3 else "σ in S, κ in W/K, doping in 1/cm²"
    job.log.heading(f"Transport, as means over the directions: {units}")
    job.log(format_table(_HEADINGS[: 3 + len(names)], [*places, *means], 4))
    symbols = [heading.split()[0] for heading in _HEADINGS[3 : 3 + len(names)]]
    headings = [*_HEADINGS[:3], *(f"{symbol}_{axes}" for symbol in symbols for axes in VOIGT)]
    job.write_table("transport.dat", headings, [*places, *(voigt_columns(saved[name]) for name in names)])
    if record.relaxation_time:
        job.log.note(
            f"all but S are in proportion to the assumed {record.relaxation_time / FEMTOSECOND:g} fs; for true "
            "lifetimes, set transport.scattering = phonons"
        )
    if (is_rough := record.grid_errors.max(axis=1) > _UNCERTAIN).any():
        job.log.warn(
            f"the grid is too coarse at {', '.join(f'{t:g}' for t in saved['temperatures'][is_rough])} K, where a "
            f"coarser one changes the conductivity by up to {min(record.grid_errors.max(), 1):.0%}; raise "
            "transport.grid"
        )


def run(job: Job[CoupledProgress]) -> None:
    keys, structure = job.plan.settings.of(TransportKeys), job.plan.model.structure
    is_metal, phonons = vibrations(job) if _has_phonons(job.plan.settings) else (ground_state(job).band_gap == 0, None)
    every = checked_functions(job, job.progress.functions, _wannier_grid(job.plan), is_metal)
    is_metal, usual = has_no_gap(every), np.array(_USUAL_DOPING[sum(structure.periodic)])
    if is_metal and keys.scissor:
        job.log.warn("there is no gap to widen, so the scissor shift was not applied")
    doping = np.array(keys.doping or ([0.0] if is_metal else [*-usual[::-1], *usual]), float)
    grid, added = choices.fine_grid(job.plan, is_metal), doping * _size(structure, METRE / 100)
    coarser = tuple(max(round(_COARSER * count), 1) for count in grid)
    electrons, rough = (on_a_fine_grid(job, every, shape, keys.scissor) for shape in (grid, coarser))
    conditions = _conditions(electrons, keys.temperatures, added)
    constant = [keys.relaxation_time] * len(added) * len(keys.temperatures)
    found = _solved(electrons, conditions, constant)
    compared = _solved(rough, _conditions(rough, keys.temperatures, added), constant)
    sizes = [np.einsum("caa->c", each.conductivity) + 1e-300 for each in (found, compared)]
    states = np.unique(np.concatenate([condition.samples.states for condition in conditions]))
    warn_beyond_the_window(job, every, side_by_side([own.levels for own in electrons.states]).ravel()[states])
    if phonons:
        initial = np.isin(np.arange(electrons.bands.levels.size), states).reshape(electrons.bands.levels.shape)
        spectra = scatter(job, every, electrons, phonons(), initial)[0]
        found = _solved(electrons, conditions, [_times(spectra, states, condition) for condition in conditions])

    shape, size = (len(keys.temperatures), len(doping)), _size(structure, METRE) * METRE**2
    conductivity, seebeck, heat, mobility = (values.reshape(*shape, 3, 3) for values in found)
    record = Transport(
        grid,
        np.array(keys.temperatures),
        doping,
        np.reshape([each.potential for each in conditions], shape),
        conductivity / (size * SIEMENS),
        seebeck,
        heat / (size * WATT_PER_KELVIN),
        np.abs(sizes[1] / sizes[0] - 1).reshape(shape),
        None if is_metal else mobility,
        None if phonons else keys.relaxation_time,
    )
    _report(job, record)
    job.results.add(record, "transport")


TRANSPORT = Task(
    run=run,
    forecast=forecast,
    keys=TransportKeys,
    progress=CoupledProgress,
    needs=lambda source, settings: electron_phonon.NEEDS if _has_phonons(settings) else Needs(),
    lasting=electron_phonon.lasting,
    adjust=lambda plan: choices.with_kpoints_for_every_q(plan) if _has_phonons(plan.settings) else {},
)
