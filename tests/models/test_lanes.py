"""Arrays laid out for the compiled loops hold what they were given, where those loops read it quickest."""

import numpy as np
import pytest

from ase_aff.models.lanes import BROAD, WIDE, in_bundles


@pytest.mark.parametrize("width", [WIDE, BROAD])
def test_bundles_hold_a_frame_in_each_lane_and_start_on_a_cache_line(width):
    for n_frames in range(1, 40):
        frames = np.random.default_rng(n_frames).normal(size=(3, n_frames)).T
        bundles = in_bundles(frames, width)
        assert bundles.flags.c_contiguous
        assert bundles.ctypes.data % 64 == 0
        by_frame = bundles.swapaxes(1, 2).reshape(-1, 3)
        np.testing.assert_array_equal(by_frame[:n_frames], frames)
        assert not by_frame[n_frames:].any()
