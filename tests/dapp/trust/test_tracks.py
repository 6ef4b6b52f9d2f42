"""Columnar interpolation against a plain one, and its error bound against the true path."""

import random
from dataclasses import replace

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import ints
from busproof.position_checks import PositionChecks
from busproof.trust.tracks import Tails
from tests.dapp.trust.town import backend, reports_of
from tests.harness import MIDNIGHT, place


def _path(rng, seconds):
    """Metres along a road for each second, under braking and acceleration within the bound."""
    east, speed, push, path = 0, 10, 0, []
    for second in range(seconds):
        push = rng.choice((-1.4, 0, 1.4)) if second % 9 == 0 else push
        speed = min(max(speed + push, 0), 30)
        east += speed
        path.append(east)
    return path


def test_a_claim_is_interpolated_across_minutes_within_its_error(monkeypatch):
    rng, back, epochs = random.Random(1), backend(), []
    judge = PositionChecks.judge
    monkeypatch.setattr(
        PositionChecks, "judge", lambda s, e, *a: epochs.append(e) or judge(s, e, *a)
    )
    paths, fixes, played = {}, {}, []
    for number in back.enrol(*map(str, range(30))):
        paths[number] = _path(rng, 300)
        fixes[number] = range(rng.randrange(5), 300, rng.choice((5, 10, 23, 45, 70)))
        played += reports_of(number, [(s, paths[number][s], 0, None) for s in fixes[number]])
    back.play(played)
    back.wait(200)

    tails, compared = Tails(), 0
    for epoch in epochs:
        tracks = tails.extend(epoch)
        for row, number in enumerate(tracks.device.tolist()):
            seconds = np.arange(tracks.start - MIDNIGHT, tracks.time[-1, row] - MIDNIGHT + 1)
            seconds = seconds[seconds >= fixes[number][0]]
            claim = tracks.locate(np.full(len(seconds), row), seconds + MIDNIGHT)
            truth = np.array([place(east_m)[1] for east_m in paths[number]])
            plain = np.interp(seconds, fixes[number], truth[fixes[number]])
            assert np.abs(claim.lon_e5 - plain).max() <= 1
            assert (np.abs(claim.lon_e5 - truth[seconds]) * 11.12 <= claim.error_dm + 25).all()
            compared += len(seconds)
    assert compared > 5000


def test_hops_across_the_earth_overflow_nothing(monkeypatch):
    back, epochs = backend(), []
    judge = PositionChecks.judge
    monkeypatch.setattr(
        PositionChecks, "judge", lambda s, e, *a: epochs.append(e) or judge(s, e, *a)
    )
    (number,) = back.enrol("bus")
    back.play(reports_of(number, [(s, 0, 0, None) for s in (0, 1800, 1859, 1860)]))
    back.wait(200)
    places = [(0, -90_00000)], [(90_00000, 90_00000), (-90_00000, -90_00000)], [(0, 90_00000)]
    tails = Tails()
    for epoch, fixes in zip(epochs, places, strict=True):
        lat_e5, lon_e5 = ints(fixes).T
        reports = replace(epoch.reports, fix_lat_e5=lat_e5, fix_lon_e5=lon_e5)
        tracks = tails.extend(replace(epoch, reports=reports))
        lat, lon = ints(tracks.lat_e5), ints(tracks.lon_e5)
        hop_dm = geo.distance_dm(lat[:-1], lon[:-1], lat[1:], lon[1:])
        assert np.array_equal(tracks.hop_dm, hop_dm)
        assert (tracks.error_dm[1:] >= hop_dm).all()
        if len(fixes) == 2:
            claim = tracks.locate(ints([0]), ints([MIDNIGHT + 1799]))
            assert (claim.lat_e5[0], claim.lon_e5[0]) == (89_95000, 89_90000)
            assert tracks.peak_permille[0] > 1_000_000
