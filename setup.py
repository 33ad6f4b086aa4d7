"""Build the Cython kernels. NIMSPARSE_DEBUG=1 adds bounds checks, AddressSanitizer and UBSan."""

import os
import platform
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

DEBUG = os.environ.get("NIMSPARSE_DEBUG") == "1"
WORKERS = min(os.cpu_count() or 1, 8)
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"] if DEBUG else []
# Neither -fno flag changes a result; together they let the compiler vectorise loops that select or take roots.
COMPILE_FLAGS = ["-fno-math-errno", "-fno-trapping-math", *SANITIZERS]
COMPILE_FLAGS += ["-O1", "-g1"] if DEBUG else ["-O3", "-g0"]
# Kernels fill only the first rows of a tile's buffers, which the compiler cannot follow.
COMPILE_FLAGS += ["-Wno-maybe-uninitialized"]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": DEBUG,
    "initializedcheck": DEBUG,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
    "binding": False,
}
# Cython's memoryview support is compiled once, here, and not into every kernel: that halves the build.
SHARED_RUNTIME = "nimsparse.native._runtime"

# A .pyx file with this line is also compiled for each instruction set below; native/simd.py picks one.
VECTORISED_MARK = "# nimsparse: vectorised"
AVX2 = ["-mavx2", "-mfma", "-mbmi", "-mbmi2"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mprefer-vector-width=512"]
IS_X86_64 = platform.machine().lower() in ("x86_64", "amd64")  # the BSDs use the second name
INSTRUCTION_SETS = (
    {"avx2": AVX2, "avx512": AVX512} if IS_X86_64 and os.environ.get("NIMSPARSE_SIMD") != "portable" else {}
)


def extension(name: str, source: Path, folder: Path, flags: list[str]) -> Extension:
    folders = [Path("nimsparse/native"), Path("nimsparse/data"), folder]
    headers = [header for included in folders for header in included.glob("*.h")]
    return Extension(
        name,
        [str(source)],
        include_dirs=list(map(str, folders)),
        depends=[str(header) for header in headers],
        extra_compile_args=[*COMPILE_FLAGS, *flags, "-pthread"],
        extra_link_args=[*SANITIZERS, "-pthread"],
        libraries=["m"],
    )


def variant(source: Path, generated: Path, instruction_set: str) -> Extension:
    """The same generated C under another path, so that each variant gets its own object file."""
    copy = Path("build", instruction_set, generated.name)
    copy.parent.mkdir(parents=True, exist_ok=True)
    if not copy.exists() or copy.read_bytes() != generated.read_bytes():
        copy.write_bytes(generated.read_bytes())
    name = f"nimsparse.native.{instruction_set}.{source.stem}"
    return extension(name, copy, source.parent, INSTRUCTION_SETS[instruction_set])


def extensions() -> list[Extension]:
    sources = {
        ".".join(path.with_suffix("").parts): path for path in sorted(Path("nimsparse").rglob("*.pyx"))
    }
    portable = cythonize(
        [
            Extension(SHARED_RUNTIME, ["nimsparse/native/_runtime.c"], extra_compile_args=["-O1", "-g0"]),
            *(extension(name, path, path.parent, []) for name, path in sources.items()),
        ],
        shared_utility_qualified_name=SHARED_RUNTIME,
        nthreads=WORKERS,
        compiler_directives=DIRECTIVES,
        # pip's fresh build environment makes every file look out of date, so the cache goes by content.
        cache="build/cython-cache",
        build_dir="build/debug" if DEBUG else "build/cython",
    )
    variants = [
        variant(sources[module.name], Path(module.sources[0]), instruction_set)
        for module in portable
        if module.name in sources and VECTORISED_MARK in sources[module.name].read_text(encoding="utf-8")
        for instruction_set in INSTRUCTION_SETS
    ]
    return portable + variants


# Cython's worker processes may import this file again.
if __name__ == "__main__":
    setup(
        packages=[*find_packages(include=["nimsparse", "nimsparse.*"]), "nimsparse_cli"],
        package_dir={"nimsparse_cli": "cli"},
        package_data={"": ["py.typed", "*.pyi"]},
        include_package_data=False,
        ext_modules=extensions(),
        options={"build_ext": {"parallel": WORKERS}},
    )
