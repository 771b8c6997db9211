import re
import runpy
import subprocess
import sys
import zipfile

import pytest
from support import ROOT

LAYERS = "tensors linalg problem models surrogates equations adaptivity grids spaces systems"
LAYERS = f"{LAYERS} formats solvers results planning reporting training runs jobs cli".split()


@pytest.mark.parametrize("layer", LAYERS)
def test_a_package_imports_only_from_those_above_it(layer):
    source = "\n".join(
        path.read_text(encoding="utf-8") for path in (ROOT / "src/ndtnn" / layer).rglob("*.py")
    )
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    assert set(re.findall(r"from ndtnn\.(\w+)", source)) <= {"clock", "errors", *allowed}
    assert "training" in allowed or not re.search(
        r"(import|from) (pytorch_lightning|hydra|omegaconf|wandb)", source
    )


def test_solving_from_python_imports_neither_hydra_nor_wandb():
    code = (
        "import ndtnn, sys; ndtnn.solve('neumann_tensor', dim=1); "
        "print({'hydra', 'wandb'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("set()\n", "")


def test_the_wheel_trains_from_any_folder(tmp_path, no_wandb):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    code = "import ndtnn.cli.train as it; print(it.CONFIG_FOLDER); it.main()"
    done = subprocess.run(
        [sys.executable, "-c", code, "dim=1"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.startswith(str(tmp_path / "ndtnn/conf"))
    assert len(list(tmp_path.glob("outputs/*/solution.pt"))) == 1


def test_the_dashboard_builds_offline_with_log_axes():
    workspace = runpy.run_path(f"{ROOT}/scripts/dashboard.py")["workspace"]("team", "ndtnn")
    panels = {panel.title: panel for section in workspace.sections for panel in section.panels}
    for title in ("residual_mean against step", "l2_error against delta", "seconds against dim"):
        assert panels[title].log_x
        assert panels[title].log_y
    assert "residual_mean" in workspace._to_model().model_dump_json()
