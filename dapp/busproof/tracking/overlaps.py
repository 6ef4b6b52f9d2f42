"""Patterns share streets, so one drive can leave several tracks. Only the best becomes a run."""

from collections.abc import Callable, Iterator
from itertools import chain

from busproof.tracking.track import Track

_HELD_MAX = 32  # For each vehicle; it bounds the memory.
_REMEMBERED_RUNS = 4  # A track that ends late can overlap no more of its vehicle's runs.
_SAME_PROGRESS_DM = 1000  # Tracks that differ by less are as long as each other.


class Overlaps:
    def __init__(self) -> None:
        self._held: dict[int, list[Track]] = {}
        self._chosen: dict[int, tuple[tuple[int, int], ...]] = {}

    def add(self, track: Track) -> None:
        self._held.setdefault(track.device, []).append(track)

    def held(self) -> Iterator[Track]:
        return chain.from_iterable(self._held.values())

    def earliest_start(self) -> int | None:
        return min((track.start for track in self.held()), default=None)

    def release(
        self, under_way_since: Callable[[int], int | None], misfit_s: Callable[[Track], int]
    ) -> Iterator[Track]:
        """The tracks that no better one, ended or still under way, can replace any more.

        Among tracks of the same length, the one with the least `misfit_s` wins.
        """
        for device, held in list(self._held.items()):
            since = None if all(track.claimed for track in held) else under_way_since(device)
            chosen = self._chosen.get(device, ())
            if len(held) > 1:
                held.sort(
                    key=lambda t: (-t.claimed, -(t.progress_dm // _SAME_PROGRESS_DM), misfit_s(t))
                )
            waiting: list[Track] = []
            for track in held:
                if any(_mostly_within(track, *span) for span in chosen):
                    continue
                rivalled = any(_mostly_within(track, t.start, t.end) for t in waiting) or (
                    not track.claimed
                    and since is not None
                    and _mostly_within(track, since, track.end)
                )
                if rivalled and len(waiting) < _HELD_MAX:
                    waiting.append(track)
                else:
                    chosen = (*chosen, (track.start, track.end))[-_REMEMBERED_RUNS:]
                    self._chosen[device] = chosen
                    yield track
            if waiting:
                self._held[device] = waiting
            else:
                del self._held[device]


def _mostly_within(track: Track, start: int, end: int) -> bool:
    return 2 * (min(track.end, end) - max(track.start, start)) > track.end - track.start
