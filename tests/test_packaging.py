import shutil
import subprocess

from runtime.common.text import read_toml
from tests.support.common import ENVIRONMENT, ROOT, command, geoframe, python


def test_with_no_compiler_a_wheel_still_installs_and_runs_without_torch(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "runtime", source / "runtime", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    install = command(
        "-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation", "--target", site, source
    )
    subprocess.run(install, env=ENVIRONMENT | {"CC": "false", "PYTHONPATH": ""}, check=True, capture_output=True)
    assert len(list(site.rglob("*.cu"))) == len(list((source / "runtime").rglob("*.cu"))) > 1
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


def test_an_old_setuptools_is_refused_with_the_cure():
    """It would otherwise install an empty package, and report success."""
    script = (
        "import runpy, setuptools; setuptools.__version__ = '59.6.0'; runpy.run_path('setup.py', run_name='__main__')"
    )
    assert "built with 59.6.0. Run `pip install --upgrade pip" in python("-c", script, status=1, cwd=ROOT).stderr


def test_the_command_gives_its_version():
    version = read_toml(ROOT / "pyproject.toml", "project", ("version",))["project"]["version"]
    assert geoframe("--version").stdout.decode() == f"geoframe {version}\n"
