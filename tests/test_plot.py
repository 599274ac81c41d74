import io

import numpy as np
import pytest

from jaxsdp import plot
from jaxsdp.driver.progress import Progress

HISTORY = [
    Progress(steps=step, seconds=0, objective=1 / step, bound=0, gap=1, infeasibility=0, rank=1)
    for step in (1, 2)
]
IMAGE = np.full((80, 100), 2 * np.exp(0.5j))


def panels(*arguments, **options):
    figure = plot.recovery(HISTORY, "title", *arguments, **options)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return {axes.get_title(): axes for axes in figure.axes if axes.images}


@pytest.mark.parametrize(
    ("metres", "label", "pixels"),
    [(2e-8, "500 nm", 25), (4e-8, "1 µm", 25), (1e-7, "2 µm", 20), (5e-5, "1 mm", 20), (2e-11, "500 pm", 25)],
)
def test_a_scale_bar_has_a_round_length(metres, label, pixels):
    axes = panels(IMAGE, pixel_size=np.array([2 * metres, metres]))["amplitude"]
    (bar,) = axes.artists
    assert bar.txt_label.get_text() == label
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(pixels)
    assert axes.get_aspect() == pytest.approx(2)


def test_without_a_pixel_size_there_is_no_bar():
    assert not panels(IMAGE)["amplitude"].artists


def test_the_strongest_mode_of_a_probe_is_drawn_with_its_share():
    modes = np.array([1, 3j])[:, None, None] * np.ones((6, 6))
    found = panels(IMAGE, probe=modes)
    (title,) = (title for title in found if title.startswith("probe's amplitude"))
    assert "2 modes" in title and "90%" in title
    np.testing.assert_allclose(found[title].images[0].get_array(), 3)
    assert {"probe's amplitude", "pupil's amplitude"} <= set(panels(IMAGE, modes[0], probe=modes[0]))


@pytest.mark.parametrize("flatten", [False, True])
def test_what_was_not_lit_is_blank_and_sets_no_scale(flatten):
    image = np.zeros_like(IMAGE)
    image[:3, :3] = IMAGE[:3, :3]
    found = panels(image, flatten=flatten)
    for axes in found.values():
        np.testing.assert_array_equal(axes.images[0].get_array().mask, image == 0)
    assert found["amplitude"].images[0].get_clim() == pytest.approx((0, 2))


def test_a_real_image_keeps_its_zeros_unless_scanned_and_any_signal_is_drawn():
    assert not np.ma.is_masked(panels(np.eye(5))["amplitude"].images[0].get_array())
    assert np.ma.is_masked(panels(np.eye(5), probe=np.ones((2, 2)))["amplitude"].images[0].get_array())
    for signal in (0 * IMAGE, IMAGE[0], np.stack([IMAGE] * 3)):
        panels(signal, pixel_size=1e-6)
