"""A set of device numbers, as a flag for each."""

import numpy as np

from busproof.arithmetic.columns import Flags, Ints


class DeviceSet:
    def __init__(self) -> None:
        self._flags = np.zeros(1, np.bool_)  # The last is never set, and stands for all higher.

    def __len__(self) -> int:
        return int(np.count_nonzero(self._flags))

    def has(self, devices: Ints) -> Flags:
        return self._flags.take(devices, mode="clip")

    def add(self, devices: Ints) -> None:
        """They are enrolled, which bounds the flags."""
        missing = int(devices.max(initial=-1)) + 2 - len(self._flags)
        if missing > 0:
            self._flags = np.concatenate((self._flags, np.zeros(missing, np.bool_)))
        self._flags[devices] = True

    def discard(self, devices: Ints) -> None:
        self._flags.put(devices, False, mode="clip")
