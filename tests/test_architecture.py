import ast
import graphlib
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path

import nbformat
import pytest
import setuptools
from nbclient import NotebookClient

from sepnet.data.audio import read_audio, write_audio

ROOT = Path(__file__).parents[1]
# A module may import its own layer and those after it.
ORDER = "__main__ cli runners training evaluation report inference store metrics data models neurons frontend kernels"
LAYERS = [*ORDER.split(), "weights", "config", "runtime", "validation"]


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom | ast.Import):
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_point_one_way(layer):
    for file in (ROOT / "sepnet" / layer).rglob("*.py"):
        for package, *inner in imports(file):
            assert not (package == "sepnet" and inner and inner[0] in LAYERS[: LAYERS.index(layer)]), file
            assert package != "lightning" or layer in ("training", "evaluation"), file
            if LAYERS.index(layer) >= LAYERS.index("models") and layer != "config":
                assert package not in ("hydra", "omegaconf", "lightning", "soundfile", "pathlib") and inner[:1] != [
                    "data"
                ], file


def test_no_modules_import_each_other():
    files = {".".join(f.relative_to(ROOT).with_suffix("").parts): f for f in (ROOT / "sepnet").rglob("*.py")}
    graph = {name: {".".join(parts[:n]) for parts in imports(f) for n in (None, -1)} for name, f in files.items()}
    graphlib.TopologicalSorter(graph).prepare()  # raises for a circle, also through an import within a function


def test_the_packages_of_data_import_only_those_before_them():
    order = ["files", "audio", "labels", "corpora", "scenes"]
    for number, package in enumerate(order):
        for file in (ROOT / "sepnet" / "data" / package).glob("*.py"):
            assert all(parts[2] in order[: number + 1] for parts in imports(file) if parts[:2] == ["sepnet", "data"])


def test_every_package_ships(monkeypatch):
    monkeypatch.chdir(ROOT)
    settings = tomllib.loads(Path("pyproject.toml").read_text())["tool"]["setuptools"]
    distribution = setuptools.Distribution({"name": "sepnet", "package_dir": settings["package-dir"]})
    distribution.set_defaults()
    found = {".".join(file.parent.parts) for file in Path("sepnet").rglob("*.py")}
    assert "packages" not in settings and found | {"sepnet.conf"} <= set(distribution.packages)


def test_the_sdist_holds_all_that_its_tests_need(tmp_path):
    ignored = shutil.ignore_patterns(".*", "site", "outputs", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, tmp_path / "tree", ignore=ignored)
    build = f"from setuptools.build_meta import build_sdist; build_sdist({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path / "tree", check=True, capture_output=True)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    wanted = {"tests/conftest.py", "tests/released.json", "testbed/bench.py", "docs/tutorial.ipynb"}
    assert wanted | {"sepnet/weights/onsets_speech_licence.txt"} <= names


def test_tests_do_not_import_experiments():
    for file in [*(ROOT / "tests").rglob("*.py"), *(ROOT / "testbed").rglob("*.py")]:
        assert all(package != "experiments" for package, *_ in imports(file)), file


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", ["README.md", "docs/python.md", "docs/live.md", "docs/own-model.md", "docs/learning-through-spikes.md"]
)
def test_the_examples_run(page, tmp_path, monkeypatch, two_voices):
    monkeypatch.chdir(tmp_path)
    for folder in tmp_path, tmp_path / "outputs" / "demo" / "coherence":  # the second is the demo's
        write_audio(folder / "mixture.wav", two_voices.audio, 16000)
    code = blocks(page, "python")
    exec("\n".join(code), {})
    assert code


def test_the_example_of_an_own_separator(cli, tmp_path, monkeypatch, two_voices):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "configs" / "model").mkdir(parents=True)
    Path("crossover.py").write_text(blocks("docs/own-separator.md", "python")[0])
    Path("configs/model/crossover.yaml").write_text(blocks("docs/own-separator.md", "yaml")[0])
    write_audio(tmp_path / "mixture.wav", two_voices.audio, 16000)
    cli(*blocks("docs/own-separator.md", "sh")[0].split()[2:])
    low, high = (read_audio(f"out/mixture/source_{n}.wav")[0] for n in (1, 2))
    assert low.diff().std() / low.std() < 0.5 * high.diff().std() / high.std()


def test_the_tutorial_runs(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    pictures = [out for cell in notebook.cells for out in cell.get("outputs", []) if "image/png" in out.get("data", {})]
    assert len(pictures) == 6


def test_the_tests_that_the_docs_name_exist():
    code = "".join(file.read_text() for file in (ROOT / "tests").rglob("*.py"))
    known = set(re.findall(r"def (test_\w+)", code))
    named = {name for page in (ROOT / "docs").glob("*.md") for name in re.findall(r"`(test_\w+)`", page.read_text())}
    assert named and named <= known
