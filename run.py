#!/usr/bin/env python3
"""Set up a virtual environment in .venv, build fastcomp into it, and do one job."""

import argparse
import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
# Each job's extras, and its arguments to Python.
JOBS = {
    "demo": ("", [ROOT / "examples" / "demo.py"]),
    "test": ("[test]", ["-m", "pytest"]),
    "sanitize": (
        "[test]",
        [
            "-m",
            "pytest",
            "--capture=sys",
            *(f"tests/{folder}" for folder in ("kernels", "choice", "inference")),
        ],
    ),
    "bench": ("[bench]", [ROOT / "benches" / "run.py"]),
    "study": ("", ["-m", "fastcomp.study"]),
    "python": ("", []),
}


def fingerprint() -> str:
    sources = [
        p for p in (ROOT / "src").rglob("*") if p.suffix in (".py", ".pyx", ".pxd", ".h", ".json")
    ]
    files = sorted([*sources, ROOT / "setup.py", ROOT / "pyproject.toml"])
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def install(home: Path, extras: str, environment: dict[str, str]) -> Path:
    """Returns the environment's Python. Builds only if the sources or the extras are new."""
    python = home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(home, with_pip=True, symlinks=os.name != "nt")
    stamp, current = home / "installed.txt", fingerprint()
    done = stamp.read_text().split() if stamp.exists() else []
    done = done if current in done else []
    if not done or (extras and extras not in done):
        print(f"Building fastcomp into {home.name}; this takes a minute or two.", file=sys.stderr)
        pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        if subprocess.run([*pip, f"{ROOT}{extras}"], env=environment).returncode:
            sys.exit("The build failed. It needs a C compiler and Python's headers.")
        stamp.write_text(" ".join([current, extras, *done[1:]]))
    return python


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=JOBS)
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="passed on to the job")
    given = parser.parse_args()
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("fastcomp needs Python 3.11 or later.")
    (extras, command), environment, home = JOBS[given.job], dict(os.environ), ROOT / ".venv"
    if given.job == "sanitize":
        environment["FASTCOMP_CHECKED"], home = "1", ROOT / ".venv-checked"
    python = install(home, extras, environment)
    if given.job == "sanitize":
        # Python is not built with the sanitizer. Its hooks into C++ need that runtime loaded too.
        locate = (["gcc", f"-print-file-name={name}.so"] for name in ("libasan", "libstdc++"))
        libraries = [subprocess.check_output(line, text=True).strip() for line in locate]
        environment.update(
            LD_PRELOAD=" ".join(libraries), ASAN_OPTIONS="detect_leaks=0", PYTHONMALLOC="malloc"
        )
    folder = ROOT if extras == "[test]" else None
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
