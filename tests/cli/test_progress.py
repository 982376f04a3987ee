"""Where a run is, and the words of other codes."""

import os
import pty
import subprocess
from contextlib import suppress
from threading import Event

import pytest
from support import DATA, ENVIRONMENT, SILICON, command, write_toml

from pardft import InputError
from pardft.input.reading import read_input
from pardft.output import log as logs
from pardft.output.progress import Meter


def test_the_time_left_does_not_count_work_from_before_a_restart():
    meter = Meter("volumes", 0.5, 100.0)
    assert meter.line(130) == "volumes: 50 %, time left not yet known"
    meter.share, meter.time = 0.6, 220.0
    assert meter.line(220) == "volumes: 60 %, about 8 min left"


def test_a_long_silence_is_broken_by_a_plain_line(monkeypatch, capsys):
    monkeypatch.setattr(logs, "_TICK", 0.001)
    monkeypatch.setattr(logs, "_LONGEST_SILENCE", 0)
    log, spoken = logs.Log(True), Event()
    log.where, show = "step 3", log._show
    monkeypatch.setattr(log, "_show", lambda text: (show(text), spoken.set()))
    log.progress("dynamics", 0.25)
    with log.never_silent():
        assert spoken.wait(60)
    printed = capsys.readouterr().out
    assert "at step 3; dynamics: 25 %" in printed and "\r" not in printed


def test_a_terminal_has_a_bar_through_the_launcher_and_the_file_has_none(tmp_path):
    table = SILICON | {"task": "md", "md": {"steps": 2}, "basis": {"cutoff": "3 Ha"}}
    words, shown = command(write_toml(tmp_path / "in.toml", table), "--output", tmp_path, ranks=2), b""
    ours, theirs = pty.openpty()
    with subprocess.Popen(words, stdout=theirs, stdin=subprocess.DEVNULL, env=ENVIRONMENT | {"TERM": "xterm"}) as job:
        os.close(theirs)
        with suppress(OSError):
            while more := os.read(ours, 4096):
                shown += more
    os.close(ours)
    log = (tmp_path / "pardft.log").read_text()
    assert job.returncode == 0 and b"-] dynamics: 33 %" in shown and "\x1b" not in log and "  other " not in log


@pytest.mark.parametrize(
    ("setting", "hint"),
    [
        ("ecutwfc=40", 'basis.cutoff="40 Ry"'),
        ("ENCUT=520", 'basis.cutoff="520 eV"'),
        ("basis.ecutwfc=40", "basis.cutoff"),
        ("system.degauss=0.01", "occupations.width"),
        ("task=nscf", "task = dos .* task = bands"),
    ],
)
def test_another_code_s_word_is_answered_with_pardft_s(setting, hint):
    with pytest.raises(InputError, match=hint):
        read_input(DATA / "silicon.toml", [setting], None).settings()
