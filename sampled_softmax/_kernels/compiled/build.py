"""Compiles the kernel, once for each instruction set. It needs a C++17 compiler and nothing else.

A library's name holds a digest of its source and flags, so a stale one is never loaded.
``SAMPLED_SOFTMAX_CXXFLAGS`` adds flags, such as a sanitizer's.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).parent
_COMMON = "-std=c++17 -O3 -shared -fPIC -fvisibility=hidden -fno-math-errno -ffp-contract=fast"
_AVX512 = "-mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma"
# For each target, flags to try in turn. Compilers from before 2021 know no bfloat16.
_FLAGS = {
    "portable": [""],
    "avx2": ["-mavx2 -mfma"],
    "avx512": [f"{_AVX512} -mavx512bf16 -mamx-tile -mamx-bf16", _AVX512],
}
TARGETS = tuple(_FLAGS)  # each needs more of the processor than the one before


class BuildError(Exception):
    pass


def library_name(target: str) -> str:
    digest = hashlib.sha256(repr((_COMMON, _FLAGS, _extra_flags())).encode())
    for path in sorted([*HERE.glob("source/*.h"), *HERE.glob("source/*.cpp")]):
        digest.update(path.read_bytes())
    return f"kernel.{target}.{digest.hexdigest()[:12]}.so"  # the dots say that it is no module


def build(folder: Path = HERE) -> list[Path]:
    """Bring the folder's libraries up to date, and return them."""
    x86 = platform.machine().lower() in ("x86_64", "amd64")
    paths = {target: folder / library_name(target) for target in TARGETS[: 3 if x86 else 1]}
    with ThreadPoolExecutor() as pool:
        list(pool.map(_compile, paths, paths.values()))
    if not _extra_flags():
        for stale in set(folder.glob("kernel.*.so")) - set(paths.values()):
            stale.unlink(missing_ok=True)
    return list(paths.values())


def _extra_flags() -> list[str]:
    return shlex.split(os.environ.get("SAMPLED_SOFTMAX_CXXFLAGS", ""))


def _compile(target: str, path: Path) -> None:
    if path.exists():
        return
    given = shlex.split(os.environ.get("CXX", ""))
    compiler = given or [name for name in ("c++", "g++", "clang++") if shutil.which(name)][:1]
    if not compiler or not shutil.which(compiler[0]):
        raise BuildError("no C++ compiler was found; CXX can name one")
    partial = path.with_suffix(f".{os.getpid()}.partial")
    complaints = ""
    for flags in _FLAGS[target]:
        command = [*compiler, *_COMMON.split(), *flags.split(), *_extra_flags()]
        command += [str(HERE / "source" / "kernel.cpp"), "-o", str(partial)]
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if result.returncode == 0 and partial.exists():
            partial.replace(path)
            return
        complaints += result.stderr
        if "-mamx" not in result.stderr:  # only unknown flags are a reason to try the next
            break
    raise BuildError(f"{compiler[0]} failed on the {target} kernel:\n{complaints}")


if __name__ == "__main__":
    print(*build(), sep="\n")
