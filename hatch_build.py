"""Compiles the kernel into the wheel, or for an editable install into the source tree."""

import os
import platform
import runpy
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER = "sampled_softmax/_kernels/compiled"


def platform_tag():
    """What the compiler built for. On macOS, Python's own tag may name other processors and an
    older system."""
    if platform.system() != "Darwin":
        return sysconfig.get_platform().replace("-", "_").replace(".", "_")
    version = os.environ.get("MACOSX_DEPLOYMENT_TARGET") or platform.mac_ver()[0]
    major, minor = [*version.split("."), "0"][:2]
    return f"macosx_{major}_{minor if major == '10' else 0}_{platform.machine()}"


class KernelHook(BuildHookInterface):
    def initialize(self, version, build_data):
        self.scratch = tempfile.TemporaryDirectory()
        builder = runpy.run_path(f"{self.root}/{FOLDER}/build.py")  # the package would need torch
        folder = Path(self.root, FOLDER) if version == "editable" else Path(self.scratch.name)
        try:
            libraries = builder["build"](folder)
        except builder["BuildError"] as error:
            self.app.display_warning(f"Installing without the compiled kernel: {error}")
            return
        if version != "editable":
            build_data["force_include"] |= {str(f): f"{FOLDER}/{f.name}" for f in libraries}
            build_data.update(pure_python=False, tag=f"py3-none-{platform_tag()}")

    def finalize(self, version, build_data, artifact_path):
        self.scratch.cleanup()
