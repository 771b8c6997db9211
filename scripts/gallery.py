"""Solve the problems of docs/guide/gallery.md, and redraw their pictures in docs/images/."""

import argparse
import re
import tempfile
from pathlib import Path

from PIL import Image

import ndtnn
from ndtnn.results.pictures import save_pictures

DOCS = Path(__file__).resolve().parents[1] / "docs"
COLOURS = 128  # A palette keeps the files small.


def examples() -> dict[str, str]:
    """The text of each problem file, by the name that it shares with its picture."""
    page = (DOCS / "guide/gallery.md").read_text(encoding="utf-8")
    return dict(re.findall(r"`(\w+)\.yaml`:\n\n```yaml\n(.*?)```", page, flags=re.S))


def draw(name: str, folder: Path, tolerance: float | None = None) -> ndtnn.Solution:
    with tempfile.TemporaryDirectory() as scratch:
        problem = Path(scratch) / f"{name}.yaml"
        problem.write_text(examples()[name], encoding="utf-8")
        u = ndtnn.solve(problem, tolerance=tolerance)
        drawn = save_pictures(Path(scratch), u, None, [])
        with Image.open(drawn.get("strip") or drawn.get("modes") or drawn["solution"]) as image:
            small = image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
    small.save(folder / f"{name}.png", optimize=True)
    return u


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all of them")
    names = parser.parse_args().names
    if unknown := sorted(set(names) - set(examples())):
        parser.error(f"no example {unknown[0]}; choose from {', '.join(examples())}")
    for name in names or examples():
        print(name, draw(name, DOCS / "images"))


if __name__ == "__main__":
    main()
