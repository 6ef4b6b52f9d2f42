"""How far each device's key chain is known, and whether a disclosed key belongs to it."""

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, flags, grown, ints
from busproof.city.registry import Registry
from busproof.wire import seals

NO_CHAIN = -1 << 40  # As the minute of the newest key: too long ago for any key to reach.


class Chains:
    """Methods take a column of devices, none of them twice, and their keys of one minute."""

    def __init__(self, deployment: bytes, registry: Registry) -> None:
        self._deployment, self._registry = deployment, registry
        # By device: the newest key known, and the enrolled key that signed for its chain.
        self._minute = ints([NO_CHAIN])
        self._key = np.zeros((1, 2), np.int64)
        self._signer = np.zeros((1, 4), np.int64)

    def newest_minutes(self, devices: Ints) -> Ints:
        """A chain ends with the enrolled key that signed for it."""
        numbers = devices * (devices < len(self._signer))
        changed = self._signer.take(numbers, 0) ^ self._registry.key_words.take(numbers, 0)
        stands = _are_zero(changed[:, :2]) & _are_zero(changed[:, 2:])
        return np.where(stands, self._minute[numbers], NO_CHAIN)

    def trace(self, minute: int, devices: Ints, keys: Ints, newest: Ints) -> Flags:
        """Which keys are new, and hash back to the one of the minute `newest`."""
        genuine = (newest < minute) & (newest >= minute - seals.STEPS_MAX)
        rows = genuine.nonzero()[0]
        devices, keys, after = devices[rows], keys.take(rows, 0), newest[rows] + 1
        for row in (after < minute).nonzero()[0].tolist():  # Those that missed some minutes.
            device, key = int(devices[row]), keys[row].tobytes()
            key = seals.descend(self._deployment, device, key, minute, int(after[row]))
            keys[row] = seals.key_column(key)
        found = seals.earlier_keys(self._deployment, after, devices, keys)
        genuine[rows] = _are_zero(found ^ self._key.take(devices, 0))
        return genuine

    def learn(self, minute: int, devices: Ints, keys: Ints, *, signed: bool) -> Ints:
        """For each device, the first minute whose key this gives. It is later if there is none.

        A signed key that fits no known chain starts one, for later minutes only.
        """
        newest = self.newest_minutes(devices)
        kept = genuine = self.trace(minute, devices, keys, newest)
        if signed:
            kept = genuine | (newest < minute) & ~_are_zero(keys)  # Zeros are `seals.NO_KEY`.
            self._sign(devices[kept])
        rows = kept.nonzero()[0]
        self._minute[devices[rows]], self._key[devices[rows]] = minute, keys.take(rows, 0)
        return np.where(genuine, newest, minute) + 1

    def _sign(self, devices: Ints) -> None:
        size = len(self._registry)
        self._minute, self._key = grown(self._minute, size, NO_CHAIN), grown(self._key, size)
        self._signer = grown(self._signer, size)
        self._signer[devices] = self._registry.key_words[devices]


def _are_zero(keys: Ints) -> Flags:
    return flags(keys[:, 0] | keys[:, 1] == 0)
