"""The input keys of a ground state; each task declares its own.

All kinds of input become a table of these keys, and the input reference is made from them.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import Field, dataclass, fields
from typing import Any, ClassVar, TypeVar

from pardft.arrays import Array, Table
from pardft.crystal.tetrahedra import METHODS
from pardft.errors import InputError, suggestion
from pardft.fields.interaction import TREATMENTS
from pardft.input import values as v
from pardft.input.habits import OTHER_TASKS, remedy_for
from pardft.model.smearing import SMEARINGS
from pardft.registry import GROUND_STATE, TASKS, task_named
from pardft.units import ANGSTROM, DALTON
from pardft.xc.catalogue import NAMES, canonical_name

# A coordinate that is not finite gets through, to be refused with the number of its atom or vector.
_VECTORS = v.list_of(v.list_of(v.Kind("a number", lambda x: x if isinstance(x, float) else v.NUMBER.convert(x)), 3))
_NUMBERS = v.array("a list of numbers", v.list_of(v.NUMBER))
_XC = v.Kind(
    ", ".join(NAMES) + ", `kli` or `oep` with `+` and a correlation, or libxc's names joined by +",
    lambda value: canonical_name(v.TEXT.convert(value)),
)
_TASK = v.choice(TASKS, hints=OTHER_TASKS)
PLANE_WAVES, GRID, ORBITALS = "plane-waves", "grid", "orbitals"
# Those that only one kind of basis has a use for.
ORBITAL_KEYS = ("basis.relativity", "basis.accuracy", "basis.frozen_core", "basis.exponents")
GRID_KEYS = ("basis.spacing", "basis.mesh", "basis.order")
PLANE_WAVE_KEYS = (
    *("basis.cutoff", "basis.density_cutoff", "basis.fft_grid", "basis.projectors", "basis.walls", "scf.screening"),
    *("pseudopotentials.kind", "pseudopotentials.relativistic"),
)


def key(kind: v.Kind, default: Any, doc: str) -> Any:
    """`default` is written as a user would write it; None leaves the key open."""
    metadata = {"kind": kind, "written": default, "doc": doc}
    return dataclasses.field(default=None if default is None else kind.convert(default), metadata=metadata)


def section(cls: type) -> Any:
    return dataclasses.field(default_factory=cls)


class TaskKeys:
    """The section of a task, as a frozen dataclass of keys."""

    section: ClassVar[str]

    def listed(self, but: Collection[str] = ()) -> list[object]:
        """The values of its keys, for `Task.lasting`."""
        return [value for name, value in vars(self).items() if name not in but]


K = TypeVar("K", bound=TaskKeys)


@dataclass(frozen=True)
class StructureKeys:
    file: str | None = key(v.TEXT, None, "A CIF, or any structure file that ASE reads; of several images, the last.")
    cell: Array | None = key(v.array("3 vectors in Å", _VECTORS, ANGSTROM), None, "Lattice vectors, one a row.")
    species: tuple[str, ...] | None = key(
        v.list_of(v.TEXT), None, "A label for each atom that starts with its element: `Si`, `Fe1`."
    )
    positions: Array | None = key(v.array("vectors in Å", _VECTORS, ANGSTROM), None, "Cartesian.")
    fractional_positions: Array | None = key(v.array("vectors", _VECTORS), None, "In lattice vectors, instead.")
    periodic: tuple[bool, ...] = key(
        v.list_of(v.FLAG, 3),
        [True, True, True],
        "Along each vector; else the file's. Where false, there are no images.",
    )
    moments: Array | None = key(
        v.array("a list of numbers, or of vectors", v.list_of(v.MOMENT)),
        None,
        "Each atom's starting moment in Bohr magnetons; else the file's. Vectors are Cartesian.",
    )
    masses: Array | None = key(
        v.array("a list of numbers from 0 up", v.list_of(v.NOT_NEGATIVE), DALTON),
        None,
        "In daltons; else, or where it is 0, the natural one.",
    )
    fixed: tuple[int, ...] | None = key(
        v.or_empty(v.list_of(v.COUNT)), None, "The atoms that do not move, counted from 1."
    )
    fixed_axes: tuple[tuple[bool, ...], ...] | None = key(
        v.or_empty(v.list_of(v.list_of(v.FLAG, 3))),
        None,
        "For each atom, whether x, y and z are fixed; else the file's constraints.",
    )
    fixed_directions: Array | None = key(
        v.or_empty(v.array("rows `[atom, x, y, z]`", v.list_of(v.list_of(v.NUMBER, 4)))),
        None,
        "Each an atom, and a Cartesian direction along which it does not move; else the file's.",
    )
    other_constraints: tuple[str, ...] | None = key(
        v.or_empty(v.list_of(v.TEXT)),
        None,
        "The file's constraints that pardft cannot keep. No task moves atoms until this is emptied.",
    )
    standardize: str = key(
        v.choice(["none", "primitive", "conventional"]),
        "none",
        "Make the structure symmetric, and take that cell of it.",
    )
    standardize_within: float = key(v.LENGTH, 0.01, "How far atoms may be moved for that.")

    @property
    def constraints(self) -> list[object]:
        """The keys that fix atoms, as the identity of a task that moves them has them."""
        return [self.fixed, self.fixed_axes, *([] if self.fixed_directions is None else [self.fixed_directions])]


@dataclass(frozen=True)
class PseudopotentialKeys:
    directory: str | None = key(
        v.TEXT, None, "Where the files are. A species without an entry in `files` takes its element's file here."
    )
    files: dict[str, str] | None = key(v.by_species(v.TEXT), None, 'As in `{ Si = "Si.upf" }`.')
    library: int | None = key(
        v.COUNT,
        None,
        "The version of pardft's own library, which serves if there is no folder or file; else the newest.",
    )
    kind: str | None = key(
        v.choice(["paw", "norm-conserving", "local"], augmented="paw", nc="norm-conserving"),
        None,
        "Of the library; `augmented` means `paw`. Else PAW, but for hybrids, meta-GGAs and versions before 3. "
        "`local` is a model for simple metals.",
    )
    relativistic: bool = key(v.FLAG, True, "Whether the library's potentials are scalar-relativistic.")


@dataclass(frozen=True)
class BasisKeys:
    kind: str = key(
        v.choice([PLANE_WAVES, GRID, ORBITALS]),
        PLANE_WAVES,
        "Those, a [real-space grid](grid.md), or [all electrons](orbitals.md) in atomic orbitals.",
    )
    cutoff: float | None = key(v.ENERGY, None, "The kinetic-energy cutoff of the orbitals; else set by `precision`.")
    density_cutoff: float | None = key(
        v.ENERGY, None, "That of the density; else four times the orbitals', or more for ultrasoft and PAW data."
    )
    fft_grid: tuple[int, ...] | None = key(
        v.GRID,
        None,
        "The real-space grid, rounded up if need be; else the smallest that keeps symmetry.",
    )
    walls: bool | None = key(
        v.FLAG,
        None,
        "Keeps plane waves from crossing the faces of non-periodic vectors; else only for excited electrons.",
    )
    projectors: str | None = key(
        v.choice(["real", "reciprocal"]), None, "The space in which they act; else real where a large cell gains by it."
    )
    spacing: float | None = key(v.LENGTH, None, "With `grid`: the longest step; else that which suits `cutoff`.")
    mesh: tuple[int, ...] | None = key(v.GRID, None, "With `grid`: the points along each vector, instead.")
    order: int | None = key(v.STENCIL_ORDER, None, "With `grid`: of the finite differences; else 12.")
    relativity: str | None = key(v.choice(["none", "scalar"]), None, "With `orbitals`; else `scalar`.")
    accuracy: float | None = key(
        v.DIGITS, None, "With `orbitals`: the integrals' relative error is about 10^-accuracy; else set by `precision`."
    )
    frozen_core: bool | None = key(v.FLAG, None, "With `orbitals`: keep the free atoms' deep shells; else not.")
    exponents: dict[str, tuple[tuple[int, int, float], ...]] | None = key(
        v.by_species(v.or_empty(v.list_of(v.SLATER))),
        None,
        'With `orbitals`: Slater functions beside the atom\'s own, as in `{ O = ["2p 1.2", "3d 2"] }`; else automatic.',
    )


@dataclass(frozen=True)
class KPointKeys:
    grid: tuple[int, ...] | None = key(
        v.GRID,
        None,
        "A Monkhorst-Pack grid in the Brillouin zone, through Gamma; else set by `precision`, with one point across "
        "10 Å of vacuum.",
    )
    shift: tuple[float, ...] = key(v.list_of(v.SHIFT, 3), [0, 0, 0], "The grid's distance from Gamma.")
    points: Array | None = key(v.POINTS, None, "A list in reciprocal lattice vectors, instead.")
    weights: Array | None = key(_NUMBERS, None, "Of the listed points, on any scale; else equal.")


@dataclass(frozen=True)
class SpinKeys:
    polarized: bool | None = key(
        v.FLAG, None, "Magnetism; else on if there are moments, magnetic elements or an odd molecule."
    )
    total_moment: float | None = key(v.NUMBER, None, "Holds the moment of the cell at this value.")
    polarization: dict[str, Any] | None = key(
        v.by_species(v.MOMENT), None, "Starting moments as fractions of the valence charge."
    )
    orbit: bool | None = key(
        v.FLAG, None, "Spin-orbit coupling; else only with fully relativistic ultrasoft or PAW files, which need it."
    )
    noncollinear: bool | None = key(
        v.FLAG, None, "Spinors; else on with `orbit` or `hold_directions`, or if the moments have no common axis."
    )
    axis: Array | None = key(v.DIRECTION, None, "With spinors, the direction of moments that are numbers; else z.")
    hold_directions: bool = key(v.FLAG, False, "Keeps each moment that is not zero along its starting direction.")


@dataclass(frozen=True)
class OccupationKeys:
    smearing: str | None = key(
        v.choice(["none", *SMEARINGS, *METHODS], fixed="none", fd="fermi-dirac", mp="methfessel-paxton", mv="cold",
                 marzari_vanderbilt="cold"),
        None,
        "`none` fills the lowest bands; `tetrahedra` are linear, with Blöchl's correction. Else `gaussian`, "
        "unless `values` are given.",
    )  # fmt: skip
    width: float | None = key(v.ENERGY, None, "Of the smearing; else set by `precision`.")
    in_a_gap: str = key(
        v.choice(["middle", "bisection"]),
        "middle",
        "Which of the Fermi levels that fill an insulator alike is reported; `bisection` is that of `pw.x`.",
    )
    diagonal: tuple[float, ...] | None = key(
        v.list_of(v.UNIT, 3), None, "The step in the k-grid that a cell's tetrahedra share; else the shortest."
    )
    bands: int | None = key(v.COUNT, None, "How many to compute; else the filled ones, and a few more with smearing.")
    add_bands: bool = key(v.FLAG, True, "With smearing, add bands while the top one is occupied; else only warn.")
    values: Array | None = key(
        v.array("a row of numbers for each spin", v.list_of(v.list_of(v.NUMBER))),
        None,
        "The electrons in each band, at every k-point.",
    )


@dataclass(frozen=True)
class SymmetryKeys:
    enabled: bool | None = key(
        v.FLAG, None, "Use the space group; else yes, except for exact exchange with Gamma as the only k-point."
    )
    translations: bool = key(v.FLAG, True, "Use the operations that have a fractional translation, too.")
    complete_kpoints: bool | None = key(
        v.FLAG, None, "Average over the k-points' copies under the lattice's rotations; else unless `enabled` is false."
    )
    time_reversal: bool = key(v.FLAG, True, "Count k and -k as one.")
    tolerance: float = key(v.LENGTH, "1e-4 bohr", "How far atoms may be from symmetric places.")

    @property
    def choices(self) -> list[object]:
        """For the identity of a task whose progress goes by the irreducible points."""
        return [self.enabled, self.translations, self.time_reversal, self.tolerance]


@dataclass(frozen=True)
class ScfKeys:
    max_iterations: int = key(v.COUNT, 100, "In one invocation.")
    tolerance: float | None = key(v.ENERGY, None, "On the estimated error of the energy; else set by `precision`.")
    must_converge: bool = key(v.FLAG, True, "If false, a relaxation or dynamics goes on after `max_iterations`.")
    algorithm: str = key(
        v.choice(["auto", "mixing", "direct"]), "auto", "`auto` mixes densities, and minimises directly if that stalls."
    )
    mixing: str = key(v.choice(["anderson", "broyden", "linear"]), "anderson", "How densities are mixed.")
    damping: float = key(v.POSITIVE, 0.9, "The share of the screened residual that is added.")
    history: int = key(v.COUNT, 12, "Iterations that Anderson mixing remembers.")
    screening: bool = key(v.FLAG, True, "Precondition the residual with a model of the electrons' response.")


@dataclass(frozen=True)
class ExchangeKeys:
    fraction: float | None = key(v.FRACTION, None, "Of exact exchange in a hybrid; else the functional's own.")
    screening: float | None = key(v.INVERSE_LENGTH, None, "Its ω; else the functional's own.")
    grid: tuple[int, ...] | None = key(v.GRID, None, "Of q, which must divide the k-grid; else that grid.")
    treatment: str | None = key(
        v.choice(TREATMENTS),
        None,
        "Of q = 0; else `auxiliary` in a solid, and `truncated` if a direction is not periodic.",
    )
    cutoff: float | None = key(v.ENERGY, None, "Of the pair densities; else four times the orbitals', which is exact.")


@dataclass(frozen=True)
class HubbardKeys:
    u: dict[str, float] | None = key(
        v.by_species(v.SIGNED_ENERGY), None, 'As in `{ Ni = 6 }`; `"Ni-3d"` names the shell as well.'
    )
    projectors: str = key(v.choice(["ortho-atomic", "atomic"]), "ortho-atomic", "Löwdin's orbitals, or plain ones.")


@dataclass(frozen=True)
class DispersionKeys:
    method: str = key(
        v.choice(["none", "d2", "d3", "d3-bj", "d4"], d3bj="d3-bj"),
        "none",
        "Grimme's; `d3` has zero damping, and `d3-bj` that of Becke and Johnson.",
    )
    three_body: bool | None = key(v.FLAG, None, "Add the term of Axilrod, Teller and Muto; else only with `d4`.")
    scale: float | None = key(v.NOT_NEGATIVE, None, "The s₆ of `d2`; else the functional's own.")
    c6: dict[str, float] | None = key(v.by_species(v.POSITIVE), None, "Of `d2`, in J nm⁶/mol; else Grimme's.")
    radii: dict[str, float] | None = key(v.by_species(v.LENGTH), None, "Of `d2`; else Grimme's.")


@dataclass(frozen=True)
class FieldKeys:
    strength: float | Array | None = key(
        v.FIELD, None, "Of a static electric field across the vacuum, in V/Å: Cartesian, or along a slab's normal."
    )
    axis: int | None = key(v.AXIS, None, "The vector that leaves the slab's plane; else the one with a vacuum.")
    dipole_correction: bool | None = key(
        v.FLAG, None, "If that is periodic, take off the field of the slab's copies; else yes, if there is a field."
    )
    peak: float | None = key(
        v.FRACTION, None, "The fractional coordinate at which the sawtooth begins to fall back; else in the vacuum."
    )
    fall: float | None = key(v.PROPER_FRACTION, None, "The share of the cell over which it does; else 1 Å.")


@dataclass(frozen=True)
class OutputKeys:
    fields: tuple[str, ...] | None = key(
        v.list_of(
            v.choice(["density", "spin-density", "all-electron-density", "potential", "electrostatic-potential"])
        ),
        None,
        "To write. The all-electron density needs PAW data.",
    )
    orbitals: tuple[int, ...] | None = key(v.list_of(v.COUNT), None, "Bands, counted from 1, whose density to write.")
    kpoint: int = key(v.COUNT, 1, "The irreducible k-point of those orbitals.")
    format: str = key(v.choice(["cube", "xsf"]), "cube", "Of those files.")
    planar_average: int | None = key(v.AXIS, None, "The vector along which to give it; else a slab's normal.")


@dataclass(frozen=True)
class PlotKeys:
    formats: tuple[str, ...] = key(
        v.list_of(v.choice(["png", "pdf", "svg"])), ["png"], "Each figure is written in all."
    )
    window: tuple[float, ...] | None = key(
        v.WINDOW, None, "The lowest and highest energy of bands and densities of states, from their zero."
    )


@dataclass(frozen=True)
class CheckpointKeys:
    every: float = key(v.DURATION, "10min", 'Wall time between checkpoints; `"0s"` is after every iteration.')


@dataclass(frozen=True)
class Settings:
    title: str = key(v.TEXT, "", "Copied to the log and the results.")
    task: str = key(_TASK, GROUND_STATE, "See [tasks](tasks.md).")
    xc: str | None = key(_XC, None, "The functional; else that of the pseudopotential files, or `pbe`.")
    alpha: float = key(v.POSITIVE, 0.7, "The α of `xalpha`.")
    kinetic: str = key(
        v.choice(["orbitals", "thomas-fermi"], tf="thomas-fermi"),
        "orbitals",
        "The second is [orbital-free DFT](functionals.md#orbital-free-dft).",
    )
    weizsacker: float | None = key(v.FRACTION, None, "The weight of that gradient term in it; else 1/9.")
    evaluate: tuple[str, ...] | None = key(
        v.list_of(v.Kind("an LDA, a GGA or `cs`", lambda value: "cs" if value == "cs" else _XC.convert(value))),
        None,
        "Functionals to evaluate once, on the ground state.",
    )
    precision: str = key(v.choice(["fast", "normal", "precise"]), "normal", "Sets whatever the input leaves open.")
    charge: float = key(v.NUMBER, 0, "Positive when electrons are missing. A periodic solid gets a uniform background.")
    structure: StructureKeys = section(StructureKeys)
    pseudopotentials: PseudopotentialKeys = section(PseudopotentialKeys)
    basis: BasisKeys = section(BasisKeys)
    kpoints: KPointKeys = section(KPointKeys)
    spin: SpinKeys = section(SpinKeys)
    occupations: OccupationKeys = section(OccupationKeys)
    symmetry: SymmetryKeys = section(SymmetryKeys)
    scf: ScfKeys = section(ScfKeys)
    exchange: ExchangeKeys = section(ExchangeKeys)
    hubbard: HubbardKeys = section(HubbardKeys)
    dispersion: DispersionKeys = section(DispersionKeys)
    field: FieldKeys = section(FieldKeys)
    output: OutputKeys = section(OutputKeys)
    plot: PlotKeys = section(PlotKeys)
    checkpoint: CheckpointKeys = section(CheckpointKeys)
    of_tasks: Mapping[str, TaskKeys] = dataclasses.field(default_factory=dict)  # the sections that are given

    def of(self, keys: type[K]) -> K:
        """The section of a task."""
        given = self.of_tasks.get(keys.section)
        return given if isinstance(given, keys) else keys()


def _own_fields(cls: Any) -> dict[str, Field[Any]]:
    return {entry.name: entry for entry in fields(cls) if entry.name != "of_tasks"}


def _section_class(name: str) -> Any:
    """The dataclass of a section at the top level, or None."""
    if name in _own_fields(Settings):
        entry = _own_fields(Settings)[name]
        return None if entry.metadata else entry.type
    keys = task_named(name).keys if name in TASKS else None
    return keys if keys and keys.section == name else None


def _keys_of(section: str) -> Iterator[tuple[str, Field[Any]]]:
    cls = _section_class(section)
    return ((f"{section}.{entry.name}", entry) for entry in (fields(cls) if cls else ()))


def all_keys() -> Iterator[tuple[str, Field[Any]]]:
    """Each key with its dotted name. This loads every task."""
    yield from ((name, entry) for name, entry in _own_fields(Settings).items() if entry.metadata)
    for name in dict.fromkeys([*_own_fields(Settings), *TASKS]):
        yield from _keys_of(name)


def kind_of(dotted: str) -> v.Kind | None:
    """The kind of a key's values; None for a section or an unknown name."""
    section, dot, _ = dotted.partition(".")
    entry = dict(_keys_of(section)).get(dotted) if dot else _own_fields(Settings).get(dotted)
    return entry.metadata.get("kind") if entry else None


def _remedy(name: str, value: object, known: Iterable[str]) -> str:
    """For an unknown key."""
    if remedy := remedy_for(name, value):
        return remedy
    elsewhere = [full for full, entry in all_keys() if entry.name == name.lower()]
    return f"did you mean '{elsewhere[0]}'?" if elsewhere and not isinstance(value, dict) else suggestion(name, known)


def _converted(dotted: str, value: object, known: Iterable[str], where: Callable[[str], str]) -> Any:
    kind = kind_of(dotted)
    if kind is None:
        raise InputError(f"{where(dotted)}: unknown key; {_remedy(dotted.rpartition('.')[2], value, known)}")
    try:
        return kind.convert(value)
    except ValueError as error:
        raise InputError(f"{where(dotted)}: {error}") from None


def validate(table: Table, where: Callable[[str], str]) -> Settings:
    """`where` says for a dotted key where the user wrote it."""
    own: Table = {}
    of_tasks: Table = {}
    for name, value in table.items():
        cls = _section_class(name)
        if cls is None:
            if "." in name:
                raise InputError(f"{where(name)}: unknown key; write it without quotes")
            own[name] = _converted(name, value, [*_own_fields(Settings), *TASKS], where)
        elif not isinstance(value, dict):
            example = next(_keys_of(name))[0]
            raise InputError(f"{where(name)}: this is a section, not a value; set a key in it, like {example}")
        else:
            keys = {key: _converted(f"{name}.{key}", item, _own_fields(cls), where) for key, item in value.items()}
            (of_tasks if issubclass(cls, TaskKeys) else own)[name] = cls(**keys)
    return Settings(**own, of_tasks=of_tasks)
