"""Checkpoints across layouts and drivers."""

import errno
import fcntl
import os
import shutil
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import ALUMINIUM, DATA, MAGNET, SILICON, WATER, Case, converge, layouts, need, solve, source_of, task

from pardft.errors import InputError, PardftError
from pardft.input.source import stored_source
from pardft.parallel.comm import Comm
from pardft.parallel.stop import StopRequest
from pardft.runs.checkpoint import write_checkpoint
from pardft.runs.restart import resume, seed
from pardft.storage import hdf5
from pardft.storage.checkpoint import verified_summary
from pardft.storage.records import Progress


def save(run, path):
    write_checkpoint(path, run.plan.source, {"identity": run.plan.identity}, Progress(), run.solution)
    return path


def partly(system, iterations, world=None, layout=None):
    return Case(source_of(system), world, layout).iterate(iterations)


def resumed(path, world=None, layout=None, source=None):
    run = Case(source or stored_source(path), world, layout)
    verified_summary(path, world or Comm())
    resume(path, run.solution)
    return converge(run)


@pytest.mark.mpi
@pytest.mark.parametrize("driver", ["mpio", "serial"])
@pytest.mark.parametrize("system", [MAGNET, WATER], ids=["spin", "gamma"])
def test_a_run_goes_on_under_any_layout(system, driver, common_path, monkeypatch):
    need(driver == "serial" or h5py.get_config().mpi, "h5py with MPI")
    monkeypatch.setenv("PARDFT_IO_DRIVER", driver)
    monkeypatch.setattr(hdf5, "PIECE_BYTES", 20_000)  # so that reads and writes are split, as large ones are
    assert hdf5.io_driver() == driver
    world, whole = Comm.world(), solve(system)
    for writer, reader in list(pairwise([*layouts(), layouts()[0]]))[:: 1 + (driver == "serial")]:
        path = save(partly(system, 4, world, writer), common_path / "checkpoint.h5")
        run = resumed(path, world, reader)
        assert run.energy == pytest.approx(whole.energy, abs=1e-10) and run.state.iteration <= whole.state.iteration + 1
    assert resumed(path).energy == pytest.approx(whole.energy, abs=1e-10)


@pytest.mark.mpi
@pytest.mark.parametrize("polls", [1, 4, 22])
def test_a_request_on_one_rank_stops_all_inside_an_iteration(polls, common_path):
    class Later(list):
        calls = 0

        def __bool__(self):
            self.calls += 1
            return self.calls >= polls

    world, energy = Comm.world(), solve(SILICON).energy
    for layout in layouts():
        run = Case(source_of(SILICON), world, layout)
        stop = StopRequest(world, Later(["SIGUSR1"]) if world.rank == 1 else [])
        run.iterate(None, 1e-25, stop)
        assert stop.close() == "SIGUSR1" and (polls > 1 or run.state.iteration == 0)
        assert resumed(save(run, common_path / "c.h5"), world).energy == pytest.approx(energy, abs=1e-10)


@pytest.mark.parametrize("iterations", [1, 3, 7])
def test_a_restart_costs_at_most_one_iteration(iterations, tmp_path):
    whole, run = solve(MAGNET), resumed(save(partly(MAGNET, iterations), tmp_path / "c.h5"))
    assert run.energy == pytest.approx(whole.energy, abs=1e-10) and run.state.iteration <= whole.state.iteration + 1


def test_a_checkpoint_of_an_iteration_that_had_added_bands(tmp_path):
    run = Case(source_of(ALUMINIUM, occupations__bands=3, occupations__width=1.5))
    before = run.state
    assert run.iterate(1).state.bands > before.bands
    run.solution.state = before
    run.mixer.forget_last_input()
    assert resumed(save(run, tmp_path / "c.h5")).energy == pytest.approx(converge(run).energy, abs=1e-7)


def test_a_restart_with_other_symmetry(tmp_path):
    path = save(partly(SILICON, 4), tmp_path / "c.h5")
    run = resumed(path, source=source_of(SILICON, symmetry__enabled=False))
    assert run.energy == pytest.approx(solve(SILICON).energy, abs=1e-10)


@pytest.mark.parametrize(
    "change",
    [
        {"basis__cutoff": "9.3 Ha"},
        {"basis__cutoff": "8.7 Ha"},
        {"kpoints__grid": [2, 1, 1]},
        {"structure__positions": [[0, 0, 0], [0.01, 0.77, 0.61], [0, -0.78, 0.6]]},
        {"spin__total_moment": 0},
    ],
    ids=str,
)
def test_seeding_another_calculation(change, tmp_path):
    path = save(solve(WATER), tmp_path / "c.h5")
    fresh, seeded = Case(source_of(WATER, **change)), Case(source_of(WATER, **change))
    seed(path, seeded.solution)
    assert seeded.iterate(1).state.error < fresh.iterate(1).state.error / 10
    assert converge(seeded).energy == pytest.approx(converge(fresh).energy, abs=1e-10)


def test_h5py_alone_reads_it_as_the_docs_say(tmp_path):
    run = solve(MAGNET)
    with h5py.File(save(run, tmp_path / "c.h5")) as file:
        offsets, bands = file["orbitals/offsets"][()], file["levels"].shape[2]
        orbitals = file["orbitals/coefficients"][bands : 2 * bands, offsets[1] : offsets[2]]
        assert np.allclose(orbitals.conj() @ orbitals.T, np.eye(bands), atol=1e-12)
        origin = ~file["density/miller"][()].any(axis=0)
        totals = file["density/coefficients"][()][:, origin].real.ravel() * abs(np.linalg.det(file["cell"]))
        assert np.allclose(totals, [4, 1.2])
        words = file["density/coefficients"][()].ravel().view(np.uint32).astype(np.uint64)
        assert (
            words @ (2 * np.arange(len(words), dtype=np.uint64) + 1) == file["density/coefficients"].attrs["checksum"]
        )
        file.visititems(
            lambda name, item: None if isinstance(item, h5py.Group) or item.dtype.kind != "O" else pytest.fail(name)
        )


def test_damage_anywhere_is_found_or_harmless(tmp_path):
    path, copy = save(partly(SILICON, 3), tmp_path / "c.h5"), tmp_path / "copy.h5"
    content, rng, refused = path.read_bytes(), np.random.default_rng(8), 0

    def everything(path):
        with h5py.File(path) as file:
            names = []
            file.visit(names.append)
            return {name: file[name][()].tobytes() for name in names if isinstance(file[name], h5py.Dataset)}

    for place in [*rng.integers(0, 8000, 40), *rng.integers(0, len(content), 40)]:
        copy.write_bytes(content[:place] + bytes([content[place] ^ 1 << rng.integers(8)]) + content[place + 1 :])
        try:
            verified_summary(copy, Comm())
            assert everything(copy) == everything(path)
        except InputError as error:
            refused += "copy.h5" in str(error)
    assert refused > 50
    for size in (0, 100, len(content) - 1):
        copy.write_bytes(content[:size])
        with pytest.raises(InputError, match="damaged"):
            verified_summary(copy, Comm())


def test_a_newer_format_is_refused(tmp_path):
    path = shutil.copy(DATA / "checkpoint-1.h5", tmp_path / "c.h5")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="newer format version 99"):
        verified_summary(path, Comm())


def test_a_write_that_is_silently_lost_does_not_replace_the_old_file(tmp_path, monkeypatch):
    run = partly(SILICON, 2)
    before = save(run, tmp_path / "c.h5").read_bytes()
    monkeypatch.setattr(hdf5, "_write_piece", lambda *args: None)
    with pytest.raises(PardftError, match="did not read back"):
        save(run, tmp_path / "c.h5")
    assert (tmp_path / "c.h5").read_bytes() == before and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("number", [errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS])
def test_a_file_system_that_cannot_reserve_space(number, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "posix_fallocate", refuse)
    assert verified_summary(save(partly(SILICON, 1), tmp_path / "c.h5"), Comm())["iteration"] == 1


def test_space_is_reserved_in_a_way_that_the_c_library_can_emulate(tmp_path, monkeypatch):
    """Where the kernel cannot, glibc reads and writes the blocks itself, which a file opened to append forbids."""
    flags = []
    monkeypatch.setattr(os, "posix_fallocate", lambda file, *_: flags.append(fcntl.fcntl(file, fcntl.F_GETFL)))
    save(partly(SILICON, 1), tmp_path / "c.h5")
    assert flags and all(flag & os.O_ACCMODE == os.O_RDWR and not flag & os.O_APPEND for flag in flags)


@pytest.mark.mpi
def test_a_folder_that_some_ranks_do_not_see_is_refused_at_the_start(common_path, monkeypatch):
    """The same relative path leads each rank to a folder of its own, as on the local disks of several nodes."""
    world = Comm.world()
    (own := common_path / str(world.rank)).mkdir()
    monkeypatch.chdir(own)
    monkeypatch.setattr("pardft.storage.shared._PATIENCE", 0.2)
    with pytest.raises(InputError, match="output folder out is local to a node: rank 1"):
        task(Path("out"), SILICON, world)
    if world.is_root:
        assert [path.name for path in Path("out").iterdir()] == ["input.toml"]
