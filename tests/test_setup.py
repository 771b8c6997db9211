"""`scripts/setup` on a copy of the project, with interpreters that only record pip's commands."""

import os
import shutil
import subprocess

import pytest
from support import ROOT

PYTHON = """#!/bin/sh
case "$*" in
  *_base_executable*) echo {path} ;;
  "-m venv --clear .venv") rm -rf .venv; mkdir -p .venv/bin; ln -s {path} .venv/bin/python ;;
  "-m pip"*) echo "$*" >>.venv/commands; case "$*" in *"${{REFUSED:-nothing}}"*) exit 1 ;; esac ;;
esac
"""


@pytest.fixture
def setup(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    for path in (tmp_path / "python3", tmp_path / "other"):
        path.write_text(PYTHON.format(path=path))
        path.chmod(0o755)

    def run(code=0, **variables):
        """pip's commands since .venv was made."""
        variables["PATH"] = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
        done = subprocess.run([tmp_path / "scripts/setup"], env=variables, capture_output=True)
        assert done.returncode == code
        return (tmp_path / ".venv/commands").read_text().splitlines()

    return run


def test_another_interpreter_gets_a_fresh_environment_that_is_then_kept(setup, tmp_path):
    (command,) = setup()
    assert "--constraint scripts/pins.txt" in command
    assert setup(PYTHON="other") == setup() == setup(1, PYTHON="absent") == [command]
    assert (tmp_path / ".venv/bin/python").resolve().name == "other"


def test_the_cpu_only_choice_is_remembered_when_the_pins_change(setup, tmp_path):
    setup()
    commands = setup(CPU_ONLY="1")
    assert ["whl/cpu torch>=" in command for command in commands] == [True, False]
    (tmp_path / "scripts/pins.txt").write_text("torch==3\n")
    assert setup() == commands * 2


def test_pins_that_do_not_install_give_way_to_the_allowed_range(setup):
    assert ["--constraint" in command for command in setup(REFUSED="pins.txt")] == [True, False]


def test_a_failed_install_is_tried_again(setup, tmp_path):
    setup(1, REFUSED="install")
    assert not (tmp_path / ".venv/installed").exists()
    setup()
    assert (tmp_path / ".venv/installed").exists()
