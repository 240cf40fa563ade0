import base64
import itertools
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.report import pieces

HOSTILE = ["<script>alert(1)</script>", "=1+1", "$x$", '_"><b id=made>', r"$\nosuch{$", "東京"]


class Page(HTMLParser):
    """A page's tags, and each section's text, table rows and figures."""

    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.section = html, set(), ""
        self.text, self.rows, self.figures, self.cell = {"": ""}, {"": []}, {"": {}}, False
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.add(tag)
        if tag == "section":
            self.section = name = attrs["id"]
            self.text[name], self.rows[name], self.figures[name] = "", [], {}
        elif tag == "img":
            drawing = ElementTree.fromstring(base64.b64decode(re.sub("^data:.*,", "", attrs["src"])))
            self.tags |= {element.tag.split("}")[-1] for element in drawing.iter()}
            self.figures[self.section][attrs["alt"]] = [text.text for text in drawing.findall(".//{*}text")]
        elif tag == "tr":
            self.rows[self.section].append([])
        elif tag in ("td", "th"):
            self.rows[self.section][-1].append("")
            self.cell = True

    def handle_endtag(self, tag):
        self.cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text[self.section] += data
        if self.cell:
            self.rows[self.section][-1][-1] += data

    def row(self, section, first):
        return next(row[1:] for row in self.rows[section] if row[0] == first)


@pytest.fixture
def no_drawing(monkeypatch):
    """Drawing is most of the cost of a page, and the tests that use this read only its words."""
    monkeypatch.setattr(pieces, "svg_of", lambda panel: b"<svg/>")


@pytest.fixture(scope="session")
def parsed():
    return Page


@pytest.fixture(scope="session")
def page_of(tmp_path_factory):
    def write(fit, **options):
        path = fit.report(tmp_path_factory.mktemp("page") / "report.html", **options)
        page = Page(path.read_text(encoding="utf-8"))
        page.path = path
        return page

    return write


@pytest.fixture(scope="session")
def regional():
    return tc.example("regional-mortality").fit("sex * age + district")


@pytest.fixture(scope="session")
def shapes(tmp_path_factory):
    """A square for each district of the regional example, with a region in each row and North at the top."""
    features = []
    for (y, region), x in itertools.product(enumerate(["South", "West", "East", "North"]), range(4)):
        ring = [[x + dx, 50 + y + dy] for dx, dy in [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {"name": f"{region} {x + 1}"}, "geometry": geometry})
    path = tmp_path_factory.mktemp("shapes") / "districts.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.fixture(scope="session")
def regional_page(page_of, regional, shapes):
    return page_of(regional, shapes=shapes)


@pytest.fixture(scope="session")
def hostile():
    """Its `labels` are levels, and the first three also name a source, a column and the page."""
    table = pd.DataFrame(itertools.product(HOSTILE, ["40-59", "60+"]), columns=["place", "age"])
    table = table.assign(years=1e4, deaths=np.random.default_rng(1).integers(50, 900, len(table)))
    options = {"count": "deaths", "exposure": "years"}
    sources = [tc.Source(table, name=name, study=name, **options) for name in (HOSTILE[0], HOSTILE[2])]
    analysis = tc.Analysis(sources, {"place": HOSTILE, "age": "interval"}, formula="place + age")
    analysis.analysis_text, analysis.labels = "# </pre><script>alert(2)</script>\r\n", HOSTILE
    return analysis


@pytest.fixture(scope="session")
def hostile_page(page_of, hostile):
    return page_of(hostile.fit(), title="</title><script>alert(3)</script>", by="place")
