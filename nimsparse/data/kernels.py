"""The compiled kernels on rows, in the build that suits this processor."""

from typing import TYPE_CHECKING

from nimsparse.native.simd import load_kernel

if TYPE_CHECKING:
    from nimsparse.data import _outputs as outputs
    from nimsparse.data import _scans as scans
    from nimsparse.data import _tiles as tiles
else:
    scans, tiles = load_kernel("nimsparse.data._scans"), load_kernel("nimsparse.data._tiles")
    outputs = load_kernel("nimsparse.data._outputs")

__all__ = ["outputs", "scans", "tiles"]
