"""What the task refuses, needs and runs."""

from pardft.errors import InputError, refuse
from pardft.input.schema import GRID, PLANE_WAVES
from pardft.methods.grid.box import LEAST_VACUUM, finite_axes
from pardft.methods.grid.problem import obstacle_to_a_kernel
from pardft.parallel.comm import Comm
from pardft.runs.forecast import Forecast, forecast_of
from pardft.runs.job import Job
from pardft.runs.plan import Plan
from pardft.runs.task import Needs, Task
from pardft.tasks.excitations.keys import DELTA_SCF, ENSEMBLE, SINGLE_POLE, ExcitationKeys, ExcitationProgress
from pardft.tasks.excitations.linear import empty_orbitals, run_linear, solver_bytes
from pardft.tasks.excitations.static import run_static, stages_of
from pardft.tasks.excited import walls_unless_refused
from pardft.units import ANGSTROM, EV

_FINEST = 1e-3 * EV / 200  # of the tolerance, in single precision
_ITERATIVE = ("tolerance", "max_iterations")
_LINEAR = ("count", "triplets", "kernel", *_ITERATIVE)
_IDLE_KEYS = {
    SINGLE_POLE: ("hole", "electron", "weight", *_ITERATIVE),
    DELTA_SCF: (*_LINEAR, "weight"),
    ENSEMBLE: _LINEAR,
}


def _refuse_the_unsupported(plan: Plan) -> None:
    keys, model, name = plan.settings.of(ExcitationKeys), plan.model, plan.source.name
    if not (finite_axes(model.structure).all() and plan.kpoints.is_gamma):
        raise InputError(
            f"{name}: the task excitations is for finite systems, with Gamma as the only k-point and over "
            f"{LEAST_VACUUM / ANGSTROM:g} Å of vacuum along each vector; for a crystal use optics or propagate"
        )
    is_pgg, xc = keys.kernel == "pgg" and not keys.is_static, model.functional
    present = {
        "spin-orbit coupling or non-collinear spin": model.spinors,
        "a hybrid and the method single-pole": xc.is_hybrid and keys.method == SINGLE_POLE,
        "a hybrid and the kernel pgg": xc.is_hybrid and is_pgg,
        f"{xc.name}, unless excitations.kernel = pgg": xc.local and not (is_pgg or keys.is_static),
        f"{xc.name}; the kernel pgg is for exchange alone": xc.local and is_pgg and xc.name not in ("kli", "oep"),
        f"{xc.name} and the method {keys.method}": xc.local and keys.is_static,
        "ultrasoft or PAW data and the kernel pgg": model.is_augmented and is_pgg,
        "the kernel pgg in a periodic cell; see structure.periodic": any(model.structure.periodic) and is_pgg,
    }
    refuse(f"{name}: the task excitations", present, None if keys.is_static else obstacle_to_a_kernel(model))


def forecast(plan: Plan) -> Forecast:
    _refuse_the_unsupported(plan)
    keys, source = plan.settings.of(ExcitationKeys), plan.source
    idle = _IDLE_KEYS.get(keys.method, ("hole", "electron", "weight"))
    source.warn_of_idle([f"excitations.{name}" for name in idle], f"with the method {keys.method}")
    if keys.is_static:
        stages = stages_of(plan)
        plans = [plan.changed(Comm(), changes, plan.layout) for changes in stages.values()]
        items = {"Excitations": f"by {keys.method}: {', '.join(stages)}"}
        return forecast_of(
            plan, items, plans, beside=plans[0].basis.checkpoint_bytes(), libraries=["scipy", "matplotlib"]
        )
    if keys.tolerance < _FINEST:
        raise InputError(f"{source.where('excitations.tolerance')}: it must be at least {1e3 * _FINEST / EV:g} meV")
    if 2 * (plan.sampling.bands + empty_orbitals(keys)) > plan.sampling.room:
        raise InputError(f"{source.where('excitations.count')}: the basis is too small for so many; ask for fewer")
    items = {"Excitations": f"the lowest {keys.count}, by {keys.method} with the {keys.kernel} kernel"}
    return forecast_of(plan, items, afterwards=solver_bytes(plan), libraries=["matplotlib"])


def run(job: Job[ExcitationProgress]) -> None:
    (run_static if job.plan.settings.of(ExcitationKeys).is_static else run_linear)(job)


EXCITATIONS = Task(
    run=run,
    forecast=forecast,
    keys=ExcitationKeys,
    progress=ExcitationProgress,
    bases=(PLANE_WAVES, GRID),
    needs=lambda source, settings: Needs(symmetry=False, surveys=False),
    lasting=lambda settings: settings.of(ExcitationKeys).listed(but=["max_iterations"]),
    adjust=lambda plan: {} if plan.settings.of(ExcitationKeys).is_static else walls_unless_refused(plan),
    conserves_norms=lambda settings: settings.of(ExcitationKeys).kernel == "pgg",
)
