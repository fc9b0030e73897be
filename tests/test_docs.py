"""The examples in the README and the docs run, and the reference is complete."""

import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.io import savemat

import tlambda as tl

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def blocks(name, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", text(name), re.DOTALL))


def run_python(name):
    Path("example.py").write_text(blocks(name, "python"), encoding="utf-8")
    finished = subprocess.run([sys.executable, "example.py"], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("name", [n for n in PAGES if blocks(n, "python") and n != "cli.md"])
def test_python_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python(name)


def test_the_tour(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["tour.py", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples/tour.py"))
    zero_filling, *ours = map(float, re.findall(r"error (.*)%", capsys.readouterr().out))
    assert max(ours) < 5
    assert zero_filling > 50
    assert (tmp_path / "tour.png").exists()


EXAMPLES = {
    "batch_by_row": lambda v: (
        v["batch"].feasible.mean() > 0.4 and not v["batch"].feasible[~v["crosses"]].any()
    ),
    "compiled_set": lambda v: np.allclose(v["result"].x, v["truth"]),
    "dictionary_learning": lambda v: v["found"][-1] >= 0.8 > v["found"][0],
    "own_loop": lambda v: np.linalg.eigvalsh(v["repaired"])[0] > -1e-9,
    "radial_mri": lambda v: (
        np.linalg.norm(v["result"].x - v["image"]) < 0.1 * np.linalg.norm(v["image"])
    ),
    "wavefront": lambda v: v["wrong"].std() < 0.05,
}


@pytest.mark.parametrize("name", [p.stem for p in ROOT.glob("examples/*.py") if p.stem != "tour"])
def test_an_example_gets_its_answer_and_draws_it(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path), "--small"])
    assert EXAMPLES[name](runpy.run_path(str(ROOT / "examples" / f"{name}.py")))
    assert imread(tmp_path / f"{name}.png").std() > 0.05


def test_command_line_examples(command):
    scan, rows = tl.problems.paper(), tl.problems.gaussian(200, 1000, 20, batch=3, noise=0.005)
    savemat(
        "scan.mat", {"mask": scan.mask, "data": np.fft.fftshift(np.fft.fft2(scan.x)) * scan.mask}
    )
    np.save("M.npy", rows.matrix)
    np.save("rows.npy", rows.b)
    pattern = tl.problems.diffraction(48)
    np.save("counts.npy", np.fft.fftshift(pattern.magnitudes**2))
    np.savetxt("support.csv", pattern.support, "%d", ",")
    for line in blocks("cli.md", "sh").splitlines():
        assert command(line.removeprefix("tlambda "))[::2] == (0, "")
    run_python("cli.md")


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target in re.findall(r"\]\(([\w/.]+\.(?:md|png)|LICENSE)[#)]", text(name)):
        assert (PAGES[name].parent / target).exists(), target


@pytest.mark.parametrize("module", [tl, tl.kernels, tl.problems, tl.theory, tl.sklearn])
def test_the_reference_has_every_public_name_with_its_arguments(module):
    for name in module.__all__:
        page = text("api.md")
        page = page if module is tl else page.partition("## Submodules")[2]
        entry = re.search(rf"`{name}(?:\((.*?)\))?`", page)
        assert entry, name
        if entry[1]:
            listed = re.findall(r"(?:^|, )\*?(\w+)", entry[1])
            function = getattr(module, name)
            actual = list(inspect.signature(getattr(function, "py_func", function)).parameters)
            assert listed == (actual[: len(listed)] if "..." in entry[1] else actual)
