"""Build the Cython kernels.

FASTCOMP_OPENMP=0 builds without threads. FASTCOMP_CHECKED=1 builds with bounds checks
and AddressSanitizer. On macOS, FASTCOMP_LIBOMP names the folder that libomp is installed in.
"""

import hashlib
import os
import shutil
import sys
import sysconfig
import tempfile
import warnings
from pathlib import Path

import Cython
import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

KERNELS = Path("src/fastcomp/kernels")
CORE = KERNELS / "_core"
DIGESTS = "sources.txt"
CHECKED = os.environ.get("FASTCOMP_CHECKED") == "1"
ABI3 = not sysconfig.get_config_var("Py_GIL_DISABLED")
SHARED_UTILITIES = "fastcomp.kernels._core.cyutility"
OPENMP_PROBE = """
#include <omp.h>
#ifndef _OPENMP
#error the flag was ignored
#endif
int main(void) { return omp_get_max_threads() < 1; }
"""


def openmp_candidates(msvc: bool) -> list[tuple[list[str], list[str]]]:
    """Pairs of compile and link flags, most likely first."""
    if os.environ.get("FASTCOMP_OPENMP") == "0":
        return []
    if msvc:
        return [(["/openmp"], [])]
    candidates = [(["-fopenmp"], ["-fopenmp"])]
    if sys.platform == "darwin":
        apple = ["-Xpreprocessor", "-fopenmp"]
        candidates.append((apple, ["-lomp"]))
        chosen = os.environ.get("FASTCOMP_LIBOMP")
        for prefix in [chosen] if chosen else ["/opt/homebrew/opt/libomp", "/usr/local/opt/libomp"]:
            link = [f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lomp"]
            candidates.append(([*apple, f"-I{prefix}/include"], link))
    return candidates


def discard_if_backdated(cache: Path) -> str:
    """Cython and setuptools go by dates, which a restored file defeats. Returns new digests."""
    sources = [path for path in KERNELS.rglob("*") if path.suffix in (".pyx", ".pxd", ".h")]
    lines = {path: f"{hashlib.sha256(path.read_bytes()).hexdigest()} {path}\n" for path in sources}
    if (stamp := cache / DIGESTS).exists():
        changed = [path for path, line in lines.items() if line not in stamp.read_text()]
        if any(path.stat().st_mtime < stamp.stat().st_mtime for path in changed):
            shutil.rmtree(cache)
    return "".join(lines.values())


class BuildKernels(build_ext):
    """Each set of tools and flags has a folder in build/, in which only what changed is rebuilt."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or min(os.cpu_count() or 1, 8)

    def get_source_files(self) -> list[str]:
        """For an sdist. The shared utilities' C is generated."""
        return [name for name in super().get_source_files() if name.endswith(".pyx")]

    def links(self, compile_flags: list[str], link_flags: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(OPENMP_PROBE)
            try:
                objects = self.compiler.compile(
                    [str(source)], output_dir=folder, extra_postargs=compile_flags
                )
                self.compiler.link_executable(
                    objects, "probe", output_dir=folder, extra_postargs=link_flags
                )
            except (CompileError, LinkError):
                return False
        return True

    def build_extensions(self) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        openmp = next((pair for pair in openmp_candidates(msvc) if self.links(*pair)), None)
        if openmp is None:
            warnings.warn("Building without OpenMP: fastcomp will use one thread.", stacklevel=1)
        compile_flags, link_flags = openmp or ([], [])
        # Without contraction, a tie such as 0.3 * 7 - 0.7 * 3 rounds as it does in NumPy.
        compile_flags += ["/O2"] if msvc else ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno"]
        if CHECKED:
            compile_flags += ["-O1", "-g", "-fsanitize=address", "-fno-omit-frame-pointer"]
            link_flags += ["-fsanitize=address"]
        commands = [getattr(self.compiler, name, None) for name in ("compiler_so", "linker_so")]
        options = self.debug, self.compiler.macros, self.compiler.include_dirs
        tools = sys.version, Cython.__version__, np.__version__, commands, options
        recipe = repr((tools, compile_flags, link_flags)).encode() + Path(__file__).read_bytes()
        cache = Path("build", "kernels", hashlib.sha256(recipe).hexdigest()[:12])
        digests = discard_if_backdated(cache)
        self.translate(cache)
        for extension in self.extensions:
            extension.extra_compile_args = compile_flags
            extension.extra_link_args = link_flags
        target = self.build_lib
        self.build_lib = self.build_temp = str(cache)
        super().build_extensions()
        self.build_lib = target
        (cache / DIGESTS).write_text(digests)
        for extension in self.extensions:
            built = self.get_ext_filename(extension.name)
            Path(target, built).parent.mkdir(parents=True, exist_ok=True)
            Path(target, built).unlink(missing_ok=True)  # a running process may have it open
            shutil.copy(cache / built, Path(target, built))

    def translate(self, cache: Path) -> None:
        """Replace each extension's source with C."""
        translated = cythonize(
            [Extension(each.name, each.sources, depends=each.depends) for each in self.extensions],
            nthreads=self.parallel,
            include_path=["src"],
            build_dir=str(cache),
            shared_utility_qualified_name=SHARED_UTILITIES,
            compiler_directives={
                "language_level": 3,
                "boundscheck": CHECKED,
                "initializedcheck": CHECKED,
                "wraparound": False,
                "cdivision": True,
            },
        )
        sources = {each.name: each.sources for each in translated}
        for extension in self.extensions:
            extension.sources = sources[extension.name]


def kernel(source: Path) -> Extension:
    numpy_folder = Path(np.get_include()).parent
    return Extension(
        ".".join(source.relative_to("src").with_suffix("").parts),
        [source.as_posix()],
        depends=[header.as_posix() for header in CORE.glob("*.h")],
        include_dirs=[str(CORE), np.get_include()],
        library_dirs=[str(numpy_folder.parent / "random" / "lib"), str(numpy_folder / "lib")],
        libraries=["npyrandom", "npymath", *([] if os.name == "nt" else ["m"])],
        define_macros=[("Py_LIMITED_API", "0x030B0000")] if ABI3 else [],
        py_limited_api=ABI3,
    )


if __name__ == "__main__":  # Cython's worker processes may import this file
    setup(
        ext_modules=[kernel(p) for p in [CORE / "cyutility.c", *sorted(KERNELS.rglob("*.pyx"))]],
        cmdclass={"build_ext": BuildKernels},
        options={"bdist_wheel": {"py_limited_api": "cp311"}} if ABI3 else {},
    )
