"""Compile the jobs of `on_device` for an NVIDIA H100 and a TPU v5e, on a machine with neither.

Nothing is run. `make accelerators` installs the compilers, and starts this with no network, since
the TPU's library would otherwise look for a cloud's metadata server.
"""

import os
import socket
import sysconfig
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from joblib import cpu_count

from experiments import reporting
from experiments.measuring import fresh_process, planned_for

# A TPU v5e has this much memory.
DEVICE_BYTES = 16e9
_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    # pip puts ptxas and libdevice here.
    "CUDA_ROOT": str(Path(sysconfig.get_path("purelib"), "nvidia", "cu13")),
    # These answer what the TPU's library would ask the metadata server.
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
}
# With no GPU to ask, XLA needs its description. These are NVIDIA's figures for an H100 SXM.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 10**6,
    "shared_memory_per_core": 228 * 1024,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


def check_no_network() -> None:
    if any(name != "lo" for _, name in socket.if_nameindex()):
        raise SystemExit("This must run with no network. Use `make accelerators`.")


def _absent_device(platform: str) -> Any:
    from jax.experimental.topologies import get_topology_desc

    if platform == "tpu":
        return get_topology_desc("v5e:2x2", "tpu").devices[0]
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    description = (
        'platform_name: "CUDA" device_description_str: "H100" dnn_version_info { major: 9 } '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {figures} }}"
    )
    topology = get_topology_desc(platform="cuda", target_config=description, topology="1x1x1")
    return topology.devices[0]


def _compiled(name: str, platform: str, dtype: str) -> tuple[float, float]:
    """Return the compiler's seconds of processor time, and the bytes that the program needs."""
    import jax

    from experiments.benchmarks.on_device.jobs import JOBS
    from experiments.benchmarks.on_device.worker import as_jax, in_dtype

    job = JOBS[name]
    sharding = jax.sharding.make_single_device_sharding(_absent_device(platform))

    def abstract(array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)

    # Float64 is allowed throughout, as in the README. A float32 program must still not use it.
    with jax.enable_x64(True):
        arguments = jax.tree.map(abstract, as_jax(in_dtype(job.data(), dtype)))
        with planned_for(platform):
            lowered = jax.jit(lambda *arrays: job.function(*arrays)).lower(*arguments)
        start = time.process_time()
        # Autotuning would run kernels on the GPU.
        compiled = lowered.compile({"xla_gpu_autotune_level": 0} if platform == "gpu" else None)
    seconds, sizes = time.process_time() - start, compiled.memory_analysis()
    assert sizes is not None
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return seconds, held


def _row(name: str, platform: str, dtype: str) -> list[Any]:
    """Compile in a process of its own, since a compiler can crash."""
    print(f"Compiling {name} for a {platform.upper()}", flush=True)
    try:
        with fresh_process(one_core=False) as process:
            seconds, held = process.submit(_compiled, name, platform, dtype).result()
    except Exception as error:
        traceback.print_exception(error)
        return [name, platform, type(error).__name__, None, None]
    return [name, platform, "compiled" if held < DEVICE_BYTES else "too large", seconds, held / 1e9]


def main(argv: list[str] | None = None) -> None:
    # Both come before JAX is imported, and so before it can load either device's library.
    check_no_network()
    os.environ |= _ENVIRONMENT
    from experiments.benchmarks.on_device.jobs import JOBS

    # The other jobs run the same programs, from calls that cannot be traced.
    names = [name for name, job in JOBS.items() if job.way != "numpy"]
    parser = reporting.parser(__doc__, quick=False)
    parser.add_argument("--jobs", nargs="*", choices=names, default=names, metavar="JOB")
    parser.add_argument("--platforms", nargs="*", choices=("gpu", "tpu"))
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float32")
    arguments = parser.parse_args(argv)
    platforms = arguments.platforms or ["gpu", "tpu"]
    if not arguments.platforms and not find_spec("libtpu"):
        print("The TPU's compiler is not installed, so only the GPU's is used.")
        platforms = ["gpu"]
    cases = [(name, platform, arguments.dtype) for platform in platforms for name in arguments.jobs]
    with ThreadPoolExecutor(cpu_count()) as threads:
        rows = list(threads.map(lambda case: _row(*case), cases))
    text = reporting.table(["job", "device", "outcome", "s", "GB"], rows)
    reporting.publish(text, arguments.out / "accelerators.md")
    if n_failed := sum(row[2] != "compiled" for row in rows):
        raise SystemExit(f"{n_failed} of {len(rows)} programs failed.")


if __name__ == "__main__":
    main()
