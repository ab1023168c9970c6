"""Build Horovod into this environment, against the TensorFlow that is installed in it.

Horovod's last release predates today's TensorFlow wheels, so its build is mended from outside:

- The wheels keep two libraries' headers in new places.
- Its XLA operations no longer compile. Our training does not use XLA, so they are left out.
- Its GPU code calls a function that TensorFlow has dropped, which is supplied here.

Beside `tensorflow[and-cuda]` it is built for GPUs, with the NCCL that comes with that. Variables
such as HOROVOD_WITH_MPI=1 are passed on; the default is Gloo alone.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from importlib.util import find_spec
from pathlib import Path

VERSION = "0.28.1"
# For a machine without nvcc. NVIDIA's wheels of CUDA 12 have no compiler.
_TOOLKIT = "cuda-toolkit[nvcc,cudart,cccl,crt,nvvm]==13.0.*"

# Horovod's own flags come after CXXFLAGS, and its debugging symbols take long to make. Without
# TensorFlow's version, the file of the XLA operations is empty.
_LAUNCHER = """#!/bin/sh
case "$*" in *xla_mpi_ops.cc*) set -- "$@" -UTENSORFLOW_VERSION ;; esac
exec "$@" -g0 {flags}
"""

_STREAM_HEADER = "tensorflow/compiler/xla/stream_executor/stream.h"
_WITH_STREAM_VALUE = f"""#pragma once
#include <cuda_runtime.h>
#include_next "{_STREAM_HEADER}"
namespace stream_executor::gpu {{
inline cudaStream_t AsGpuStreamValue(Stream* stream) {{
  return static_cast<cudaStream_t>(stream->platform_specific_handle().stream);
}}
}}
"""


def pip(*arguments: str, environment: dict[str, str] | None = None) -> None:
    command = [sys.executable, "-m", "pip", "install", "--quiet", *arguments]
    subprocess.run(command, check=True, env=environment)


def works(for_gpus: bool) -> bool:
    probe = f"import horovod.tensorflow as built; assert built.nccl_built() or not {for_gpus}"
    return subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode == 0


def write(path: Path, text: str) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def find_toolkit(scratch: Path) -> Path:
    """The machine's own CUDA; or else NVIDIA's wheels, laid out as CMake expects them."""
    on_the_path = Path(shutil.which("nvcc") or "/absent/bin/nvcc").resolve().parent.parent
    named = [os.environ.get(name) for name in ("HOROVOD_CUDA_HOME", "CUDA_HOME")]
    for home in map(Path, filter(None, [*named, on_the_path, "/usr/local/cuda"])):
        if (home / "bin/nvcc").exists() and (home / "include/cuda_runtime.h").exists():
            return home
    pip("--target", str(scratch / "toolkit"), _TOOLKIT)
    home = scratch / "toolkit/nvidia/cu13"
    (home / "lib64").symlink_to("lib")
    (home / "lib/libcudart.so").symlink_to("libcudart.so.13")
    return home


def gpu_variables(nccl: Path, scratch: Path) -> dict[str, str]:
    write(scratch / "include" / _STREAM_HEADER, _WITH_STREAM_VALUE)
    (scratch / "libnccl.so").symlink_to(nccl / "lib/libnccl.so.2")  # the name that linkers look for
    return {
        "HOROVOD_CUDA_HOME": str(find_toolkit(scratch)),
        "HOROVOD_GPU_OPERATIONS": "NCCL",
        "HOROVOD_NCCL_LINK": "SHARED",
        "HOROVOD_NCCL_INCLUDE": str(nccl / "include"),
        "HOROVOD_NCCL_LIB": str(scratch),
        "HOROVOD_WITHOUT_NVTX": "1",
        "LDFLAGS": f"-Wl,-rpath,{nccl / 'lib'}",
    }


def main() -> None:
    tensorflow = find_spec("tensorflow")
    if not tensorflow or not tensorflow.origin:
        sys.exit("Install TensorFlow first: pip install '.[train]', or '.[gpu]'")
    root = Path(tensorflow.origin).parent
    external, nccl = root / "include/external", root.parent / "nvidia/nccl"
    # PyTorch brings NCCL too, and may stand beside a TensorFlow for CPUs.
    for_gpus = nccl.is_dir() and not list(root.parent.glob("tensorflow_cpu-*"))
    if works(for_gpus):
        return
    print(f"Building Horovod for {'GPUs' if for_gpus else 'CPUs'}; this takes a few minutes.")
    pip("cmake", "setuptools", "wheel", "cloudpickle", "psutil", "pyyaml", "packaging")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        includes = external / "highwayhash", external / "farmhash_archive/src", scratch / "include"
        flags = os.environ.get("CXXFLAGS", "")
        launcher = write(scratch / "launcher", _LAUNCHER.format(flags=flags))
        launcher.chmod(0o755)
        environment = {
            "CMAKE_CXX_COMPILER_LAUNCHER": str(launcher),
            "HOROVOD_WITH_TENSORFLOW": "1",
            "HOROVOD_WITHOUT_PYTORCH": "1",
            "HOROVOD_WITHOUT_MXNET": "1",
            "HOROVOD_WITH_GLOO": "1",
            "CMAKE_POLICY_VERSION_MINIMUM": "3.5",
            "MAKEFLAGS": f"-j{os.cpu_count()}",
            **({} if "HOROVOD_WITH_MPI" in os.environ else {"HOROVOD_WITHOUT_MPI": "1"}),
            **(gpu_variables(nccl, scratch) if for_gpus else {}),
            **os.environ,
            "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
            "CXXFLAGS": " ".join(f"-I{path}" for path in includes),
        }
        # A cached wheel may have been built for another TensorFlow.
        fresh = "--no-build-isolation", "--no-cache-dir", "--force-reinstall", "--no-deps"
        pip(*fresh, f"horovod=={VERSION}", environment=environment)
    if not works(for_gpus):
        sys.exit("Horovod was built, but `import horovod.tensorflow` fails. Run that to see why.")


if __name__ == "__main__":
    main()
