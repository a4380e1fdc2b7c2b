"""Run the tests on each supported Python, and with the lowest and newest dependencies.

``nox`` runs them all, and ``nox -s lowest`` or ``nox -s tests-3.14`` one. Arguments after ``--`` go
to pytest. Environments are reused: ``-R`` skips their installation, and ``--no-reuse-existing-
virtualenvs`` makes them anew. The versions are read from pyproject.toml.
"""

from itertools import product
from pathlib import Path

import nox
from packaging.requirements import Requirement
from packaging.version import Version

nox.options.reuse_venv = "yes"
nox.options.error_on_missing_interpreters = True

PYPROJECT = nox.project.load_toml("pyproject.toml")
PYTHONS = nox.project.python_versions(PYPROJECT)
EXTRAS = ["test", "office", "polars", "duckdb", "dask", "spark"]
# Each system's name in uv, and in a wheel's tag.
SYSTEMS = {
    "x86_64-pc-windows-msvc": "win_amd64",
    "aarch64-apple-darwin": "macosx_14_0_arm64",
    "x86_64-apple-darwin": "macosx_14_0_x86_64",
}
MACOS = {"MACOSX_DEPLOYMENT_TARGET": "14.0"}


def requirements() -> list[str]:
    """Return what the package, its engines and its tests need."""
    project = PYPROJECT["project"]
    extras = project["optional-dependencies"]
    return [*project["dependencies"], *(line for name in EXTRAS for line in extras[name])]


def floors() -> list[str]:
    """Return a pin for each lower bound."""
    return sorted(
        {
            f"{requirement.name}=={bound.version}"
            for requirement in map(Requirement, requirements())
            for bound in requirement.specifier
            if bound.operator == ">="
        }
    )


def run_tests(session: nox.Session, packages: list[str], *, may_skip: bool = False) -> None:
    """Test the checkout. It is not installed, so an environment serves any checkout."""
    session.install(*packages)
    env = {} if may_skip else {"WEIGHTEDKM_ALL_ENGINES": "1"}
    session.run("python", "-m", "pytest", *session.posargs, env=env)


@nox.session(python=PYTHONS)
def tests(session: nox.Session) -> None:
    """Test with all that the tests use. From Python 3.13, scikit-survival needs a C compiler."""
    run_tests(session, [*requirements(), "scikit-survival"])


@nox.session(python=min(PYTHONS, key=Version))
def lowest(session: nox.Session) -> None:
    """Test on the oldest Python, with each dependency at its lower bound."""
    run_tests(session, [*requirements(), *floors()])


@nox.session(python=max(PYTHONS, key=Version))
def newest(session: nox.Session) -> None:
    """Test the newest scikit-learn and pandas, which scikit-survival and lifelines hold back.

    scikit-survival is left out, and pip takes the last lifelines that allows pandas 3.
    """
    others = [line for line in requirements() if Requirement(line).name != "scikit-survival"]
    run_tests(session, ["--upgrade", *others, "scikit-learn>=1.10", "pandas>=3"], may_skip=True)


@nox.session(python=PYTHONS[0])
def wheels(session: nox.Session) -> None:
    """Check that the package and its tests need no compiler on Windows or a Mac.

    pip reads environment markers for the machine that it runs on, so uv resolves each system's
    versions, and pip then looks for their wheels.
    """
    session.install("uv")
    pins = Path(session.create_tmp(), "pins.txt")
    for (system, tag), python in product(SYSTEMS.items(), PYTHONS):
        # numba's last release for Intel Macs has no wheel for a later Python.
        if system.startswith("x86_64-apple") and Version(python) > Version("3.13"):
            continue
        target = f"--python-version={python}"
        resolve = ["pyproject.toml", "--extra=test", f"--python-platform={system}", target]
        # lifelines' autograd-gamma has no wheel, but it is pure Python.
        resolve += ["--no-emit-package=autograd-gamma", "--upgrade", f"--output-file={pins}"]
        session.run("uv", "pip", "compile", "--quiet", *resolve, env=MACOS)
        fetch = ["--only-binary=:all:", "--no-deps", f"--platform={tag}", target]
        session.run("pip", "download", "-q", *fetch, "-r", str(pins), f"--dest={pins.parent}")
