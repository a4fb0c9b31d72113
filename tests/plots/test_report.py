import base64
import json
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from plots.folders import write_folder

from jaxepi.plots.write import REPORT, plot

HOSTILE = "</td><script>alert(1)</script><b>&amp;\"'"
TAGS = {"html", "head", "meta", "title", "style", "body", "h1", "h2", "section", "p", "pre", "a"}
TAGS |= {"figure", "img", "figcaption", "table", "tbody", "tr", "th", "td"}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.addresses = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    table = {"columns": {"plan": ["fine", HOSTILE], "vaccination": [0.5, -1]}}
    folder = write_folder(tmp_path_factory.mktemp("run"), table=table, labels={"R0": HOSTILE})
    plot(folder, format="svg")
    return folder


def check(page):
    assert page.tags <= TAGS
    assert page.texts[page.texts.index(HOSTILE) :][:3] == [HOSTILE, "-1", "invalid"]
    assert all(address.startswith("data:") for address in page.addresses)


def test_the_report_holds_the_whole_run_and_users_text_stays_text(folder):
    text = (folder / REPORT).read_text()
    check(page := Page(text))
    *images, record = (base64.b64decode(address.partition(",")[2]) for address in page.addresses)
    assert sorted(images) == sorted(path.read_bytes() for path in folder.glob("plots/*.svg"))
    assert json.loads(record) == json.loads((folder / "sweep.json").read_text())
    assert "recruitment" in text and str(folder.parent) not in text
    assert "report.html" in (folder / "plots/.written").read_text()


def test_a_browser_reads_it_the_same_way(folder, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    offline = "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"
    command = [browser, "--headless", "--no-sandbox", f"--user-data-dir={tmp_path}", *offline, "--dump-dom"]
    shown = subprocess.run(
        [*command, (folder / REPORT).as_uri()], capture_output=True, timeout=120, check=True
    )
    check(Page(shown.stdout.decode()))
