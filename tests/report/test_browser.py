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
    assert tab.evaluate("document.querySelectorAll('script, #made').length") == (name == "regional_page")
    assert tab.console == []
    assert tab.requests == [page.path.as_uri()]


def test_the_search_box_and_the_map_find_a_place(tab, regional_page):
    shown = (
        "[...document.querySelectorAll('#places tbody tr')].filter(r => r.offsetHeight).map(r => r.cells[0].innerText)"
    )
    marked = "[...document.querySelectorAll('.found')].map(path => path.dataset.place)"
    tab.open(regional_page.path, 380)
    assert len(tab.evaluate(shown)) == 16
    tab.evaluate("document.querySelector('input').focus()")
    tab.call("Input.insertText", text="SÓUTH")
    assert sorted(tab.evaluate(shown)) == sorted(tab.evaluate(marked)) == [f"South {i}" for i in range(1, 5)]
    # North 4 is the top right square.
    x, y = tab.evaluate(
        "{ const map = document.querySelector('.map g'); map.scrollIntoView({block: 'center'});"
        "const box = map.getBoundingClientRect(); [box.right - 9, box.top + 9] }"
    )
    for kind in ("mousePressed", "mouseReleased"):
        tab.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)
    assert tab.evaluate(shown) == tab.evaluate(marked) == ["North 4"]
    assert tab.console == []


def test_on_paper_nothing_is_cut_off_and_there_are_no_controls(tab, regional_page):
    tab.open(regional_page.path, 690)  # A4, less its margins
    tab.call("Emulation.setEmulatedMedia", media="print")
    cut = tab.evaluate("[...document.querySelectorAll('table, figure')].filter(e => e.offsetWidth > 690).length")
    controls = tab.evaluate("[...document.querySelectorAll('nav, input')].map(e => e.offsetHeight)")
    tab.call("Emulation.setEmulatedMedia", media="")
    assert (cut, controls) == (0, [0, 0])


def test_an_error_and_a_request_would_be_seen(tab, tmp_path):
    page = tmp_path / "faulty.html"
    page.write_text("<img src='absent.png'><script>console.error('seen')</script>")
    tab.open(page, 800)
    assert "seen" in str(tab.console)
    assert (tmp_path / "absent.png").as_uri() in tab.requests
