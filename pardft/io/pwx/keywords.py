"""What pardft does with each keyword of pw.x, versions 6.7 to 7.5."""

import re
from typing import Any

from pardft.errors import suggestion
from pardft.io.pwx.syntax import Entry, Fault, Parsed
from pardft.text import fortran_float

SUPPORTED = {
    "control": "calculation title pseudo_dir nstep dt etot_conv_thr forc_conv_thr",
    "system": """ibrav celldm a b c cosab cosac cosbc nat ntyp nbnd tot_charge tot_magnetization
        starting_magnetization ecutwfc ecutrho nr1 nr2 nr3 nosym noinv occupations degauss smearing nspin input_dft
        space_group uniqueb origin_choice rhombohedral assume_isolated vdw_corr dftd3_version dftd3_threebody
        exx_fraction screening_parameter exxdiv_treatment x_gamma_extrapolation nqx1 nqx2 nqx3 ecutfock lda_plus_u
        lda_plus_u_kind hubbard_u u_projection_type""",
    "electrons": "electron_maxstep conv_thr",
    "ions": "ion_dynamics ion_temperature ion_velocities tempw nraise",
    "cell": "cell_dynamics press press_conv_thr cell_dofree",
}
# These steer pw.x itself, or only matter to something that is refused.
IGNORED = {
    "control": """verbosity restart_mode wf_collect iprint tstress tprnfor outdir wfcdir prefix lkpoint_dir
        max_seconds disk_io nberrycyc gdir nppstr memory point_label_type
        symmetry_with_labels vdw_table_name""",
    "system": """starting_charge nr1s nr2s nr3s no_t_rev force_symmorphic use_all_frac starting_spin_angle report
        ace ecutvcut localization_thr ecfixed q2sigma starting_ns_eigenvalue
        hubbard_occ dmft_prefix edir emaxpos eopreg eamp
        angle1 angle2 fixed_magnetization lambda esm_bc esm_w esm_efield esm_nfit fcp_mu gcscf_mu gcscf_conv_thr
        gcscf_beta london_s6 london_c6 london_rvdw london_rcut ts_vdw_econv_thr
        ts_vdw_isolated xdm_a1 xdm_a2 zgate relaxz block block_1 block_2 block_height nbnd_cond degauss_cond
        nelec_cond pol_type la2f""",
    "electrons": """exx_maxstep scf_must_converge adaptive_thr conv_thr_init conv_thr_multi mixing_mode mixing_beta
        mixing_ndim mixing_fixed_ns diagonalization ortho_para diago_thr_init diago_cg_maxiter diago_ppcg_maxiter
        diago_david_ndim diago_rmm_ndim diago_rmm_conv diago_gs_nblock diago_full_acc efield efield_cart efield_phase
        startingpot startingwfc tqr""",
}
# So do all keywords of these that are not supported.
IGNORED_NAMELISTS = ("ions", "cell", "fcp", "rism")
# These change the physics. They are refused unless they have the value that switches them off.
REFUSED: dict[str, dict[str, Any]] = {
    "control": dict.fromkeys(
        ["tefield", "dipfield", "lelfield", "lorbm", "lberry", "gate", "twochem", "lfcp", "lfcpopt", "trism"], False
    ),
    "system": {
        **dict.fromkeys(["nosym_evc", "one_atom_occupations", "noncolin", "lspinorb", "lforcet"], False),
        **dict.fromkeys(
            ["dmft", "ensemble_energies", "lgcscf", "london", "xdm", "ts_vdw", "mbd_vdw", "sic_energy"], False
        ),
        **dict.fromkeys(["hubbard_j0", "hubbard_j", "hubbard_v", "hubbard_alpha", "hubbard_beta"], 0.0),
        **dict.fromkeys(["b_field", "qcutz", "sic_gamma", "sci_vb", "sci_cb"], 0.0),
        "constrained_magnetization": "none",
        "nextffield": 0,
    },
    "electrons": {"real_space": False},
}
_ARRAYS = ("celldm", "starting_magnetization", "hubbard_u")


def _convert(name: str, entry: Entry, kind: type) -> Any:
    value = entry.value.strip()
    if kind is str:
        return value
    if kind is bool and re.fullmatch(r"\.?(t|f|true|false)\.?", value, re.IGNORECASE):
        return "t" in value.lower()
    if kind is int and re.fullmatch(r"[-+]?[0-9]{1,9}", value):
        return int(value)
    if kind is float:
        try:
            return fortran_float(value)
        except ValueError:
            pass
    expected = {bool: ".true. or .false.", int: "an integer", float: "a number"}[kind]
    raise Fault(entry.line, f"{name} must be {expected}, not '{value[:40]}'")


class Keywords:
    """The settings of a file, all of which are known and none of which is refused."""

    def __init__(self, parsed: Parsed) -> None:
        self.entries, self.ignored = parsed.entries, []
        for (name, index), entry in parsed.entries.items():
            namelist = entry.namelist
            supported, ignored = SUPPORTED.get(namelist, "").split(), IGNORED.get(namelist, "").split()
            refused = REFUSED.get(namelist, {})
            if name in refused:
                value = _convert(name, entry, type(refused[name]))
                if (value.lower() if isinstance(value, str) else value) not in (refused[name], ""):
                    raise Fault(entry.line, f"{name} = {entry.value} is not supported; remove it, or use pw.x")
            elif name in supported:
                if index > 1 and name not in _ARRAYS:
                    raise Fault(entry.line, f"{name} takes one value, but '{entry.value}' follows (is an = missing?)")
            elif (home := _namelist_of(name)) and home != namelist:
                raise Fault(entry.line, f"{name} does not belong in &{namelist}; move it to &{home}")
            elif name in ignored or namelist in IGNORED_NAMELISTS:
                self.ignored.append(name)
            elif namelist not in SUPPORTED:
                raise Fault(entry.line, f"&{namelist} is not a namelist of pw.x; {suggestion(namelist, SUPPORTED)}")
            else:
                raise Fault(entry.line, f"unknown keyword {name}; {suggestion(name, [*supported, *ignored, *refused])}")

    def get(self, name: str, kind: type, default: Any = None, index: int = 1) -> Any:
        entry = self.entries.get((name, index))
        return default if entry is None else _convert(name, entry, kind)

    def require(self, name: str, kind: type) -> Any:
        if (name, 1) not in self.entries:
            raise Fault(0, f"{name} is missing; add it to &{_namelist_of(name)}")
        return self.get(name, kind)

    def line(self, name: str) -> int:
        return next((entry.line for (key, _), entry in self.entries.items() if key == name), 0)


def _namelist_of(name: str) -> str | None:
    known = {n: [*SUPPORTED[n].split(), *IGNORED.get(n, "").split(), *REFUSED.get(n, ())] for n in SUPPORTED}
    return next((namelist for namelist, names in known.items() if name in names), None)
