"""The manual's examples run, and print what the manual says."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from support import ROOT, run_main, train

from ndtnn.cli import predict, report
from ndtnn.cli.config import known_keys

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GALLERY = runpy.run_path(str(ROOT / "scripts/gallery.py"))
BLOCK = re.compile(r"(?:`(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.S)
# These build the environment that the tests run in, or start the tests.
SET_UP = re.compile(r"^(scripts/setup|scripts/test|source \.venv/).*\n", re.M)
FIRST_READ = ("README.md", "getting-started.md")  # Their commands run in a real shell.
COMMANDS = {
    "train.py": train,
    "ndtnn-predict": partial(run_main, predict.main),
    "ndtnn-report": partial(run_main, report.main),
}


def has_examples(page):
    """The contributors' pages show excerpts and long commands, which have tests of their own."""
    languages = {language for _, language, _ in BLOCK.findall(page.read_text(encoding="utf-8"))}
    return page.parent.name != "contributing" and bool(languages - {"yaml"})


def run_in_this_process(code, capsys):
    """As a shell would, without importing torch again for each command."""
    for line in code.replace("\\\n", "").splitlines():
        command, *arguments = shlex.split(line.removeprefix("python "), comments=True)
        if command in COMMANDS:
            assert (COMMANDS[command](*arguments), capsys.readouterr().err) == (0, "")
        else:
            subprocess.run(["bash", "-ec", line], check=True)


@pytest.mark.parametrize("page", [*filter(has_examples, PAGES)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, capsys, no_wandb, warm_python, no_pictures):
    (tmp_path / "train.py").symlink_to(ROOT / "train.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    if page.name != "README.md":
        monkeypatch.setenv("PATH", str(warm_python.parent), prepend=os.pathsep)
    names = {}  # A page's Python blocks follow each other, like a notebook's cells.
    for name, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "yaml":
            Path(name).write_text(code)
        elif language == "sh" and page.name in FIRST_READ:
            done = subprocess.run(
                ["bash", "-ec", SET_UP.sub("", code)], capture_output=True, text=True
            )
            assert (done.returncode, done.stderr) == (0, "")
        elif language == "sh":
            run_in_this_process(SET_UP.sub("", code), capsys)
        else:
            exec(code, names)
            assert capsys.readouterr().out.splitlines() == re.findall(r"# prints (.*)", code)


@pytest.mark.parametrize("name", GALLERY["examples"]())
def test_the_gallery_is_solved_and_drawn(name, tmp_path):
    metrics = GALLERY["draw"](name, tmp_path, tolerance=3e-3).metrics
    assert (metrics["tolerance_met"], metrics["warnings"]) == (True, "")
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_every_picture_of_the_gallery_has_its_problem():
    text = (ROOT / "docs/guide/gallery.md").read_text(encoding="utf-8")
    assert re.findall(r"images/(\w+)\.png", text) == list(GALLERY["examples"]())


def test_every_setting_is_described():
    text = (ROOT / "docs/reference/settings.md").read_text(encoding="utf-8")
    keys = [key for key in known_keys() if not key.endswith("name")]
    assert [key for key in keys if f"`{key}" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text(encoding="utf-8"))
    for target, anchor in links:
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
            assert anchor in map(str.lower, slugs)


def test_the_readme_lists_every_page():
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES[1:]]
    assert [path for path in paths if f"]({path})" not in text] == []
