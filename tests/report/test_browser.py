"""The page as a reader gets it: opened from a file, in headless Chromium."""

import os

import chromium
import pytest

# For each figure, its width on the screen and the share of its pixels that are coloured, as only data are.
FIGURES = """Promise.all([...document.images].map(async image => {
    await image.decode();
    const context = new OffscreenCanvas(480, 320).getContext("2d");
    context.drawImage(image, 0, 0, 480, 320);
    const pixels = context.getImageData(0, 0, 480, 320).data;
    let coloured = 0;
    for (let i = 0; i < pixels.length; i += 4) coloured += Math.abs(pixels[i] - pixels[i + 2]) > 30;
    return [image.getBoundingClientRect().width, coloured];
}))"""


@pytest.fixture(scope="module")
def tab():
    if chromium.find() is None:
        (pytest.fail if "CI" in os.environ else pytest.skip)("Chromium is not on PATH")
    with chromium.started() as opened:
        yield opened


@pytest.mark.parametrize("width", [1200, 380])
@pytest.mark.parametrize("name", ["regional_page", "hostile_page"])
def test_figures_are_drawn_with_no_error_and_no_request(tab, request, name, width):
    page = request.getfixturevalue(name)
    tab.open(page.path, width)
    figures = tab.evaluate(FIGURES)
    assert len(figures) == sum(map(len, page.figures.values())) > 10
    assert all(shown > 300 and coloured > 50 for shown, coloured in figures)
    assert tab.evaluate("document.documentElement.scrollWidth") <= width
    assert tab.evaluate("document.querySelectorAll('script, #made').length") == 0
    assert tab.console == []
    assert tab.requests == [page.path.as_uri()]


def test_an_error_and_a_request_would_be_seen(tab, tmp_path):
    page = tmp_path / "faulty.html"
    page.write_text("<img src='absent.png'><script>console.error('seen')</script>")
    tab.open(page, 800)
    assert "seen" in str(tab.console)
    assert (tmp_path / "absent.png").as_uri() in tab.requests
