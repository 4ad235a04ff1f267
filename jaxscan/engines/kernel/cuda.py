"""The launcher for NVIDIA's cards, through `cuda.core` and NVRTC."""

import functools
import warnings

import numpy as np
from cuda import core
from cuda.bindings import driver, nvrtc

from jaxscan import disk
from jaxscan.cache import Cache
from jaxscan.engines.kernel.launcher import KERNELS, THREADS_PER_UNIT, Rating
from jaxscan.engines.kernel.source import BLOCK, Source

_PRELUDE = """
typedef signed char i8; typedef short i16; typedef int i32; typedef long long i64; typedef float f32;
typedef unsigned char u8; typedef unsigned short u16; typedef unsigned u32; typedef unsigned long long u64;
typedef double f64;
#define KERNEL extern "C" __global__ __launch_bounds__(BLOCK)
#define FUNCTION static __device__ __forceinline__
#define TABLE __device__ const
#define GLOBAL
#define THREAD (blockIdx.x * blockDim.x + threadIdx.x)
#define THREADS (gridDim.x * blockDim.x)
#define ATOMIC_ADD atomicAdd
#define INFINITY __uint_as_float(0x7f800000u)
#define NAN __uint_as_float(0x7fc00000u)
FUNCTION f64 rough_reciprocal(f64 b) { f64 r; asm("rcp.approx.ftz.f64 %0, %1;" : "=d"(r) : "d"(b)); return r; }
"""
# CUDA's own 1 / b refines the hardware's 20 bits by these same steps, but then branches to deal with subnormal numbers.
# Here those count as zero, as they do on simd. The refinement is NaN if b is zero or infinite.
RECIPROCAL = """
FUNCTION f64 RECIPROCAL(f64 b) {
    f64 rough = rough_reciprocal(b), error = fma(-b, rough, 1.0), r = fma(rough, fma(error, error, error), rough);
    r = fma(r, fma(-b, r, 1.0), r);
    return r == r ? r : rough;
}
"""
# A multiprocessor does 128 float32 instructions in a clock cycle, but only 64 at these compute capabilities.
_HALF_WIDTH = ("60", "70", "72", "75", "80")
# Where float64 is this many times slower, a multiprocessor has only two units for it, which one block keeps busy. More
# threads would only slow each other down, and so lengthen the wait for the slowest point.
_SCARCE = 32
_cubins = Cache[bytes](16)
# A card that has died also refuses to release each of its buffers. The warnings of that would bury the scan's notice.
_NOT_RELEASED = "cu(MemFree|StreamDestroy|EventDestroy|LibraryUnload).* failed"


def devices(gpus_only: bool) -> tuple[core.Device, ...]:
    (_, version), needed = driver.cuDriverGetVersion(), driver.CUDA_VERSION // 1000
    if version and version // 1000 < needed:  # Otherwise a later call fails, with an error that doesn't say why.
        fix = "update the driver" + ", or install the extra [cuda12]" * (version // 1000 == 12)
        raise RuntimeError(f"the driver is for CUDA {version // 1000} and the packages for CUDA {needed}, so {fix}")
    return core.Device.get_all_devices()


def rating(device: core.Device) -> Rating:
    facts, lanes = device.properties, 64 if device.arch in _HALF_WIDTH else 128
    float32 = facts.multiprocessor_count * lanes * facts.clock_rate * 1e3  # The driver gives the clock in kHz.
    float64 = float32 / facts.single_to_double_precision_perf_ratio
    enough = facts.multiprocessor_count * BLOCK if float32 >= _SCARCE * float64 else None
    return Rating(float32, float64, facts.multiprocessor_count * THREADS_PER_UNIT, enough)


def compile_for(arch: str, source: Source) -> core.ObjectCode:
    """Machine code for a compute capability such as "80", which needs no card. Only the graph's products are fused."""
    options = core.ProgramOptions(arch=f"sm_{arch}", std="c++17", fma=False, ftz=True)
    return core.Program(_PRELUDE + RECIPROCAL + source.text, "c++", options).compile("cubin")


def _cubin(arch: str, source: Source) -> bytes:
    key = "cubin", arch, nvrtc.nvrtcVersion()[1:], core.__version__, source.text
    return disk.kept(key, lambda: bytes(compile_for(arch, source).code))


class Card:
    def __init__(self, device: core.Device, source: Source) -> None:
        device.set_current()
        cubin = _cubins.get((device.arch, source.text), lambda: _cubin(device.arch, source))
        # Each card loads the code for itself, so that it shares no handle with a card that may fail.
        self.device, self.name, self.code = device, device.name, core.ObjectCode.from_cubin(cubin)
        self.kernels = {name: self.code.get_kernel(name) for name in KERNELS}
        blocks = self.kernels["run"].occupancy.max_active_blocks_per_multiprocessor(BLOCK, 0)
        enough = rating(device).enough if source.dtype == np.float64 else None
        self.threads = enough or BLOCK * blocks * device.properties.multiprocessor_count
        status, self.memory = driver.cuDeviceTotalMem(device.device_id)
        if status != driver.CUresult.CUDA_SUCCESS:
            raise RuntimeError(f"the driver answers {status!r}")

    def stream(self) -> "Stream":
        return Stream(self)


@functools.cache
def _launches(number: int) -> core.Stream:
    """All kernels on a card take turns. Each then finds it empty, and is spread evenly over its multiprocessors."""
    return core.Device(number).create_stream()


class Stream:
    """CUDA remembers a current device for each host thread, so every method begins by choosing this one."""

    def __init__(self, card: Card) -> None:
        warnings.filterwarnings("ignore", _NOT_RELEASED, core.CUDAWarning, append=True)
        self.card, self.device = card, card.device
        self.device.set_current()
        self.launches, self.transfers = _launches(self.device.device_id), self.device.create_stream()

    def allocate(self, size: int) -> core.Buffer:
        self.device.set_current()
        return self.device.allocate(size, stream=self.launches)

    def send(self, array: np.ndarray) -> core.Buffer:
        self.device.set_current()
        buffer = self.device.allocate(array.nbytes, stream=self.transfers)
        buffer.copy_from(_wrap(array), stream=self.transfers)
        self.transfers.sync()
        return buffer

    def launch(self, kernel: str, threads: int, *args: core.Buffer | np.uint32) -> core.Event:
        self.device.set_current()
        config = core.LaunchConfig(grid=-(-threads // BLOCK), block=BLOCK)
        core.launch(self.launches, config, self.card.kernels[kernel], *args)
        return self.launches.record(options=core.EventOptions(blocking_sync=True))  # The host sleeps while it waits.

    def fetch(self, buffer: core.Buffer, after: core.Event, array: np.ndarray) -> None:
        self.device.set_current()
        after.sync()
        buffer.copy_to(_wrap(array), stream=self.transfers)
        self.transfers.sync()

    def finish(self) -> None:
        self.device.set_current()
        self.launches.sync()


def _wrap(array: np.ndarray) -> core.Buffer:
    return core.Buffer.from_handle(array.ctypes.data, array.nbytes, owner=array)
