import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

from atlasfusion.library.channel_weights import learn_weights, measure_boundaries, merge_channels, normalise_channels
from atlasfusion.library.library import open_library
from Engine.io.samples import image_of, voxels
from Engine.library.libraries import ball

FIRST, SECOND = ball((12, 12, 6), (9, 9, 5)), ball((12, 12, 18), (9, 9, 5))
BOTH, LABELS = FIRST | SECOND, (FIRST + 2 * SECOND).astype(np.uint8)


def noise(seed, smoothing=0):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=LABELS.shape), smoothing)
    return values / values.std()


def learned(*arrays):
    """The weights, and the merged scan."""
    channels = [image_of(array.astype(np.float32)) for array in arrays]
    normalised = normalise_channels(channels, "x")
    weights = learn_weights([measure_boundaries(normalised, LABELS)])
    return weights, voxels(merge_channels(normalised, weights, channels[0]))


def contrast_to_noise(values, mask):
    return abs(values[mask].mean() - values[~BOTH].mean()) / values[~BOTH].std()


@pytest.mark.parametrize("smoothing", [0, 1.5])
def test_a_channel_of_noise_gets_no_weight(smoothing):
    assert learned(1000 * noise(1, smoothing), 5 * BOTH + noise(2))[0] == (0, 1)


@pytest.mark.parametrize(("first", "second"), [(4, -4), (4, 2), (2, 4)])
def test_the_merged_scan_is_as_clear_as_the_best_linear_combination(first, second):
    """For independent noise, the squared contrast-to-noise ratios of the channels add."""
    merged = learned(first * BOTH + noise(1), 700 * (second * BOTH + noise(2)))[1]
    assert contrast_to_noise(merged, BOTH) > 0.96 * np.hypot(first, second)


def test_channels_that_show_different_boundaries_both_count():
    merged = learned(8 * FIRST + noise(1), noise(2) - 4 * SECOND)[1]
    assert contrast_to_noise(merged, FIRST) > 4 and contrast_to_noise(merged, SECOND) > 2


def test_a_coarse_channel_counts_less_though_interpolation_has_smoothed_its_noise():
    fine = image_of((4 * BOTH + noise(1)).astype(np.float32))
    coarse = sitk.BinShrink(image_of((4 * BOTH + noise(2)).astype(np.float32)), (3, 3, 3))
    weights = open_library([([fine, coarse], image_of(LABELS))]).weights
    assert weights[0] == 1 and 0 < weights[1] < 0.5


def test_drawn_and_blank_channels_give_finite_scans():
    weights, merged = learned(np.zeros(LABELS.shape), BOTH)
    assert weights == (0, 1) and np.array_equal(merged > 0, BOTH)


def test_what_is_masked_out_in_every_channel_stays_darkest():
    inside = ball((12, 12, 12), (12, 12, 14))
    merged = learned(inside * (20 + 4 * BOTH + noise(1)), inside * (20 - 4 * BOTH + noise(2)))[1]
    assert merged[:2, :2, :2].max() == merged.min() == 0


def test_a_channel_on_its_own_grid_is_placed_by_position_and_its_border_makes_no_edge():
    image = image_of((5 * BOTH + noise(1)).astype(np.float32))
    first, second = normalise_channels([image, (-3 * image)[::-1, :, :14]], "x")
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] < -0.99
