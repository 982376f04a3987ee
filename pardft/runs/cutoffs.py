"""From settings to the cutoffs of the orbitals and of the density."""

from pardft.input.schema import Settings
from pardft.input.source import Source
from pardft.model.model import Model
from pardft.pseudo.atom import with_atomic_orbitals
from pardft.pseudo.cutoffs import needed_cutoffs
from pardft.pseudo.library import LIBRARY_PREFIX, LOCAL, NORM_CONSERVING, PAW, library_cutoff
from pardft.runs.task import Needs
from pardft.units import EV, RYDBERG

_LEAST_LIKELY_CUTOFF = 125 * EV  # a bare number below it is more likely one of rydbergs or hartrees
_USUAL_SOFT_CUTOFF = 20.0  # hartree, for ultrasoft files that suggest none; GBRV's are made for it
_OF_THE_SUGGESTED = {"fast": 0.8, "normal": 1.0, "precise": 1.3}
_USUAL_DUAL = 8.0  # the density's cutoff over the orbitals', for augmented files that suggest none


def choose_cutoff(source: Source, settings: Settings, needs: Needs, model: Model) -> float:
    """The input's, or the highest that a species needs: by the library's table, its file, or its atom's orbitals."""
    if cutoff := settings.basis.cutoff:
        written = source.table["basis"]["cutoff"]
        if not isinstance(written, str) and cutoff < _LEAST_LIKELY_CUTOFF:
            source.warnings.append(
                f"basis.cutoff = {written:g} is in eV, and far too low for most uses; if another unit was meant, write "
                f'"{written:g} Ry" or "{written:g} Ha"'
            )
        return cutoff
    precision = settings.precision
    if needs.strain:  # the stress converges later than the energy
        precision = "normal" if precision == "fast" else "precise"

    def needed(species: str) -> float:
        pseudo, version = model.pseudos[species], settings.pseudopotentials.library
        is_local = model.is_orbital_free or settings.pseudopotentials.kind == LOCAL
        if version and not is_local and source.pseudo_files[species][0].startswith(LIBRARY_PREFIX):
            return library_cutoff(pseudo.element, version, PAW if pseudo.partial_waves else NORM_CONSERVING, precision)
        if pseudo.augmentation is not None:  # whose makers' suggestion is for everyday work
            usual = pseudo.suggested_cutoffs[0] or max(needed_cutoffs(pseudo)["fast"], _USUAL_SOFT_CUTOFF)
            return round(usual * _OF_THE_SUGGESTED[precision], 1)
        return needed_cutoffs(with_atomic_orbitals(pseudo))[precision] * (1 + model.is_orbital_free)  # √n is sharper

    hardest = max(model.pseudos, key=needed)
    source.notes.append(
        f"chose the cutoff of {needed(hardest):g} Ha that {hardest} needs for precision = {settings.precision}"
        + ("" if precision == settings.precision else " when the cell changes")
    )
    return needed(hardest)


def choose_density_cutoff(source: Source, settings: Settings, model: Model, cutoff: float) -> float:
    """Four times the orbitals' holds their products. Augmentation charges may need more."""
    augmented = {species: pseudo for species, pseudo in model.pseudos.items() if pseudo.augmentation is not None}
    given = settings.basis.density_cutoff
    for species, pseudo in augmented.items():
        for name, used, suggested in zip(
            ("orbitals", "density"), (cutoff, given), pseudo.suggested_cutoffs, strict=True
        ):
            if used and used < 0.7 * suggested:
                source.warnings.append(
                    f"the cutoff of the {name}, {used / RYDBERG:.4g} Ry, is far below the {suggested / RYDBERG:.0f} Ry "
                    f"that the file of {species} suggests"
                )
    if given or not augmented:
        return given or 4 * cutoff
    chosen = max(4 * cutoff, *(pseudo.suggested_cutoffs[1] or _USUAL_DUAL * cutoff for pseudo in augmented.values()))
    source.notes.append(f"chose {chosen:.4g} Ha for the cutoff of the density; see basis.density_cutoff")
    return chosen
