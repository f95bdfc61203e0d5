"""A fitted model as one HTML file."""

import base64
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import pytest

from pysindy_lct import DistributedDelaySINDy, datasets

NAME = "<script>alert(1)</script> & $é_\\$"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def model():
    data = datasets.logistic(noise=0.1, step=0.5)
    return DistributedDelaySINDy().fit(data.x, data.t, feature_names=[NAME])


def test_the_page_is_whole_and_its_names_stay_text(model, tmp_path):
    figures = plt.get_fignums()
    model.save_html(tmp_path / "fit.html", title="</title><b>Flies")
    page = Page((tmp_path / "fit.html").read_text("utf-8"))
    assert not page.tags & {"script", "b", "link"}
    for words in (NAME, "</title><b>Flies", "No serious doubt"):
        assert words in page.text
    (picture,) = page.links
    assert base64.b64decode(picture.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    assert plt.get_fignums() == figures


def test_a_failure_leaves_the_earlier_file(model, tmp_path):
    path = tmp_path / "fit.html"
    path.write_text("earlier")
    with pytest.raises(ValueError, match="record must be"):
        model.save_html(path, record=3)
    assert path.read_text() == "earlier"
