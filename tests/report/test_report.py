"""The report, and life without the optional packages."""

import subprocess
import sys
from html.parser import HTMLParser

import pytest
from matplotlib.cbook import is_math_text
from matplotlib.text import Text

import sklmm
from sklmm import MixedLassoRegressor, RobustMixedLassoRegressor


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_names_stay_text(table, tmp_path):
    X, y = table
    X = X.assign(g=r"<b>$\x$" + X["g"].astype(str)).rename(
        columns={"a": r"<b>$\a$", "g": r"<b>$\g$"}
    )
    y = y.rename(r"<b>$\y$") + 15 * (X.index == 0)
    report = sklmm.diagnose(RobustMixedLassoRegressor(r"<b>$\g$").fit(X, y), X, y, time=r"<b>$\a$")
    report.to_html(tmp_path / "report.html")  # drawing would fail on these as mathematics
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not {"b", "script", "link"} & set(page.tags)
    assert all(link.startswith("data:image/png") for link in page.links)
    assert len(page.links) == page.tags.count("figcaption") + len(report.verdict) > 10
    assert X[r"<b>$\g$"][0] in report.findings[0]
    assert (
        page.text.index(report.findings[0])
        < page.text.index("Fixed effects")
        < page.text.index("Figures")
    )
    figure = report.plot()
    figure.canvas.draw()
    shown = [each.get_text() for each in figure.findobj(Text) if "<b>" in each.get_text()]
    assert shown
    assert not any(map(is_math_text, shown))


def test_a_report_without_groups_renders_in_a_notebook():
    X, y = sklmm.datasets.load_grubbs(return_X_y=True)
    report = sklmm.diagnose(MixedLassoRegressor(random=None, lam=0).fit(X, y), X, y)
    assert Page(report._repr_html_()).tags.count("img") == 3
    assert len(report.plot().axes) == 6


def test_profiles_are_drawn_only_along_a_time(table):
    model = MixedLassoRegressor("g", random="intercept", lam=0).fit(*table)
    assert "Profiles" not in sklmm.diagnose(model, *table).to_html()


WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "dask", "quadprog"]))
import sklmm
X, y = sklmm.datasets.load_dental(return_X_y=True)
report = sklmm.diagnose(sklmm.RobustMixedLassoRegressor("subject").fit(X, y), X, y)
assert "M09" in report._repr_html_()
path = lambda: sklmm.plotting.PathDisplay.from_estimator(report.model)
for draw in (report.plot, report.to_html, path):
    try:
        draw()
    except ImportError as error:
        print(error)
"""


@pytest.mark.slow
def test_without_matplotlib_it_fits_and_says_what_to_install():
    done = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True)
    assert done.stdout.count('pip install ".[plot]"') == 3, done.stderr
