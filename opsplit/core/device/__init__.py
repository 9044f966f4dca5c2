"""Arrays on a device, behind NumPy's own protocols, so that each formula in opsplit is written once.

`DeviceArray` turns NumPy's operators, functions and indexing into calls of the array API standard, with NumPy's rules
for types. A reduction to one number returns that number, and so waits for the device. Nothing else leaves it.
"""

from typing import TYPE_CHECKING

import numpy as np

from opsplit.core.device import derived, entrywise, linear, ordering, reductions, shapes  # noqa: F401  they register themselves
from opsplit.core.device.array import DeviceArray, as_array, contiguous, device_of, on_device
from opsplit.core.device.backend import Device, NotOnDevice

if TYPE_CHECKING:
    ARRAYS = np.ndarray
else:
    ARRAYS = np.ndarray | DeviceArray
    """Both kinds of array, for `isinstance`. The type checker sees them as one."""

__all__ = ["ARRAYS", "Device", "DeviceArray", "NotOnDevice", "as_array", "contiguous", "device_of", "on_device"]
