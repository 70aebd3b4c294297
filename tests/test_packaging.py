import graphlib
import re
import shutil
import subprocess

from tests.support.common import ENVIRONMENT, ROOT, command, python


def test_with_no_compiler_a_wheel_still_installs_and_runs_without_torch(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "runtime", source / "runtime", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    install = command(
        "-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation", "--target", site, source
    )
    subprocess.run(install, env=ENVIRONMENT | {"CC": "false", "PYTHONPATH": ""}, check=True, capture_output=True)
    assert len(list(site.rglob("*.cu"))) == len(list(source.rglob("*.cu"))) > 1
    (site / "torch.py").write_text("raise SystemExit('torch was imported')")
    done = python(
        site / "bin/geoframe",
        "demo",
        "--snr-db",
        -5,
        "--backend",
        "cpu",
        cwd=tmp_path,
        env=ENVIRONMENT | {"PYTHONPATH": str(site)},
    )
    assert "were not compiled" in done.stderr
    assert b"0 of 504 bits wrong" in done.stdout


def test_imports_point_one_way():
    order = ["runtime", "train", "export", "benchmarks", "tests"]
    for rank, package in enumerate(order[:-1]):
        for path in (ROOT / package).rglob("*.py"):
            imported = set(re.findall(r"^\s*(?:from|import) (\w+)", path.read_text(), re.MULTILINE))
            assert not imported & {*order[rank + 1 :]}, path


def test_no_folder_of_the_runtime_imports_one_that_imports_it():
    folders = {path.parent.name for path in (ROOT / "runtime").glob("*/__init__.py")}
    graph = {
        folder: {
            name
            for path in (ROOT / "runtime" / folder).rglob("*.py")
            for name in re.findall(r"^\s*(?:from|import) runtime\.(\w+)", path.read_text(), re.MULTILINE)
        }
        & (folders - {folder})
        for folder in folders
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("scene") < order.index("backends") < order.index("cli")
