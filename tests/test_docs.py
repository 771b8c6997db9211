"""The manual's examples run, and print what the manual says."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

from ndtnn.cli.config import known_keys

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GALLERY = runpy.run_path(str(ROOT / "scripts/gallery.py"))


@pytest.mark.parametrize(
    "page", ["problems", "operators", "time", "modes", "results", "accuracy", "sweeps"]
)
def test_examples(page, tmp_path, monkeypatch, capsys, no_wandb):
    text = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8")
    (tmp_path / "train.py").symlink_to(ROOT / "train.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    blocks = re.findall(r"(?:`(\S+)`:\n\n)?```(\w+)\n(.*?)```", text, flags=re.S)
    assert blocks
    for name, language, code in blocks:
        if language == "yaml":
            Path(name).write_text(code)
        elif language == "sh":
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert (done.returncode, done.stderr) == (0, "")
        else:
            exec(code, {})
            assert capsys.readouterr().out.splitlines() == re.findall(r"# prints (.*)", code)


@pytest.mark.parametrize("name", GALLERY["examples"]())
def test_the_gallery_is_solved_and_drawn(name, tmp_path):
    metrics = GALLERY["draw"](name, tmp_path, tolerance=3e-3).metrics
    assert (metrics["tolerance_met"], metrics["warnings"]) == (True, "")
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_every_picture_of_the_gallery_has_its_problem():
    text = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    assert re.findall(r"images/(\w+)\.png", text) == list(GALLERY["examples"]())


def test_every_setting_is_described():
    text = (ROOT / "docs/settings.md").read_text(encoding="utf-8")
    keys = [key for key in known_keys() if not key.endswith("name")]
    assert [key for key in keys if f"`{key}" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"]\(([^)#:]+)(?:#([^)]+))?\)", page.read_text(encoding="utf-8")
    ):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.M
            )
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
