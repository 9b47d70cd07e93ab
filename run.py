#!/usr/bin/env python3
"""Set up a virtual environment in .venv, build fastcomp into it, and do one job."""

import argparse
import hashlib
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
SOURCE_SUFFIXES = ".py", ".pyx", ".pxd", ".h", ".json", ".html", ".css"
BUILD_VARIABLES = (
    "CC",
    "CFLAGS",
    "CPPFLAGS",
    "LDFLAGS",
    "LDSHARED",
    "FASTCOMP_CHECKED",
    "FASTCOMP_LIBOMP",
    "FASTCOMP_OPENMP",
)
NO_THREADS = "Building without OpenMP"  # how setup.py's warning starts
# Each job's extra, and its arguments to Python.
JOBS = {
    "demo": ("plot", [ROOT / "examples" / "demo.py"]),
    "test": (
        "test",
        ["-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal"],
    ),
    "sanitize": ("test", ["-m", "pytest", "--slow", "--capture=sys"]),
    "bench": ("bench", [ROOT / "benches" / "run.py"]),
    "docs": ("docs", [ROOT / "docs" / "site" / "build.py"]),
    "study": ("", ["-m", "fastcomp.study"]),
    "python": ("", []),
}


def install_requirements(python: Path, extra: str, stamp: Path) -> None:
    import tomllib  # only once Python is known to be new enough

    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = {
        *settings["build-system"]["requires"],
        *settings["project"]["dependencies"],
        *settings["project"]["optional-dependencies"].get(extra, ()),
    }
    installed = set(stamp.read_text().splitlines()) if stamp.exists() else set()
    if not wanted <= installed:
        print("Installing what fastcomp needs.", file=sys.stderr)
        pip = [python, "-m", "pip", "install", "-q", "--disable-pip-version-check", "--no-compile"]
        if subprocess.run([*pip, *sorted(wanted)]).returncode:
            sys.exit("pip could not install them.")
        stamp.write_text("\n".join(installed | wanted))


def fingerprint(environment: dict[str, str]) -> str:
    """Of everything that a build reads."""
    sources = [p for p in (ROOT / "src").rglob("*") if p.suffix in SOURCE_SUFFIXES]
    files = sorted([*sources, ROOT / "setup.py", ROOT / "pyproject.toml"])
    state = [(path, path.stat().st_mtime_ns) for path in files]
    flags = [environment.get(name) for name in BUILD_VARIABLES]
    return hashlib.sha256(repr((state, flags)).encode()).hexdigest()


def install(home: Path, extra: str, environment: dict[str, str]) -> Path:
    """Returns the environment's Python. setup.py compiles only the kernels that have changed."""
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(home, with_pip=True, symlinks=os.name != "nt")
    install_requirements(python, extra, home / "requirements.txt")
    stamp, current = home / "installed.txt", fingerprint(environment)
    if not stamp.exists() or stamp.read_text() != current:
        print(f"Building fastcomp into {home.name}.", file=sys.stderr)
        stamp.unlink(missing_ok=True)
        packages = sysconfig.get_path("platlib", "venv", {"base": home, "platbase": home})
        shutil.rmtree(Path(packages, "fastcomp"), ignore_errors=True)
        build = [python, "setup.py", "--quiet", "build", "--build-lib", packages]
        build += ["install_egg_info", "--install-dir", packages]
        done = subprocess.run(build, env=environment, cwd=ROOT, capture_output=True, text=True)
        if done.returncode:
            sys.exit(
                f"{done.stderr}\nThe build failed. It needs a C compiler and Python's headers."
            )
        for line in done.stderr.splitlines():
            if NO_THREADS in line and "warnings.warn" not in line:
                print(line[line.index(NO_THREADS) :], file=sys.stderr)
        stamp.write_text(current)
    return python


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=JOBS)
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="passed on to the job")
    given = parser.parse_args()
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("fastcomp needs Python 3.11 or later.")
    (extra, command), environment, home = JOBS[given.job], dict(os.environ), ROOT / ".venv"
    if given.job == "sanitize":
        environment["FASTCOMP_CHECKED"], home = "1", ROOT / ".venv-checked"
    python = install(home, extra, environment)
    if given.job == "sanitize":
        # Python is not built with the sanitizer. Its hooks into C++ need that runtime loaded too.
        locate = (["gcc", f"-print-file-name={name}.so"] for name in ("libasan", "libstdc++"))
        libraries = [subprocess.check_output(line, text=True).strip() for line in locate]
        environment.update(
            LD_PRELOAD=" ".join(libraries), ASAN_OPTIONS="detect_leaks=0", PYTHONMALLOC="malloc"
        )
    if given.job == "test":  # its workers share the cores, so their idle threads must not spin
        environment.update(OMP_WAIT_POLICY="passive", OPENBLAS_THREAD_TIMEOUT="4")
    folder = ROOT if extra == "test" else None
    try:
        sys.exit(
            subprocess.run(
                [python, *command, *given.arguments], env=environment, cwd=folder
            ).returncode
        )
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
