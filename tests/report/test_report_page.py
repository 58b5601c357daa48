"""report.html and the notebook tables: as text, and in a real browser."""

import shutil
from html.parser import HTMLParser

import pandas as pd
import pytest

import dssopf
from dssopf.report.notebook import titled_table
from dssopf.report.page import comparison_html, report_html

pytest.importorskip("plotly")

NAMES = ("<b>x", "</script>", "=1+1", "$a$&amp;")
ODD_NAMES = "".join(
    f"""
    new line.l{n} bus1=far bus2="{name}" linecode=oh length={n + 1} units=km
    new load.l{n} bus1="{name}" kv=12.47 kw=900 kvar=300
    new "pvsystem.{name}" bus1="{name}" kv=12.47 kva=120 pmpp=100"""
    for n, name in enumerate(NAMES)
)
OUR_TAGS = {
    *("html", "head", "meta", "link", "title", "style", "body", "main", "script", "noscript"),
    *("section", "h1", "h2", "h3", "p", "div", "span", "strong", "small", "figure", "footer"),
    *("nav", "button", "table", "thead", "tbody", "tr", "th", "td", "ul", "li", "br"),
}


class Parsed(HTMLParser):
    """The tags of some HTML, and the texts that a reader sees."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.inside = [], [], None
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.inside = tag

    def handle_data(self, data):
        if data.strip() and self.inside not in ("script", "style", "title", "noscript"):
            self.texts.append(data)

    @property
    def text(self):
        return "\n".join(self.texts)


@pytest.fixture(scope="module")
def solved():
    return dssopf.validate(dssopf.solve("ieee13_pv"))


@pytest.fixture
def oddly_named(small):
    validation = dssopf.validate(dssopf.solve(small(ODD_NAMES), vmin=0.99))
    words = " ".join(NAMES)
    validation.summary.update(
        feeder=words, message=words, notes=[words], warnings=[words], details={words: [{words: 1}]}
    )
    return validation


def test_the_verdict_comes_first(solved):
    html = report_html(solved)
    assert b'<meta name="generator" content="dssopf' in html.encode()[:2000]
    page = Parsed(html)
    assert page.texts[0] == "ieee13_pv.dss" and page.texts[2] == "Validated"
    assert f"{solved.summary['objective']['opendss']:.7g} kW" in page.texts[:7]
    assert page.tags.count("figure") == 8 and "Violations" not in page.texts


def test_a_power_flow_is_not_said_to_keep_limits():
    page = Parsed(report_html(dssopf.validate(dssopf.power_flow("baranwu33"))))
    assert page.texts[2] == "Agrees with OpenDSS" and "limits are not judged" in page.texts
    assert "Dispatch" not in page.texts


def test_a_dispatch_of_taps_and_capacitors_without_a_prediction():
    dispatch = {"capacitor.cap1": {"states": "0"}, "transformer.reg1": {"tap": 0.95}}
    validation = dssopf.validate("ieee13", dispatch, controls="live")
    page = Parsed(report_html(validation))
    assert page.texts[2] == "NOT validated" and "no voltage was predicted" in page.texts
    assert {"Violations", "Moved by the feeder's own controls", "capacitor.cap1"} <= {*page.texts}
    assert not {"Accuracy", "nan", "None"} & set(page.texts)


def test_everything_in_a_summary_is_shown_and_long_lists_are_cut(solved, tmp_path):
    solved.save(tmp_path)
    validation = dssopf.load_result(tmp_path)
    row = {
        "kind": "vmin",
        "where": "a.1",
        "value": 0.9,
        "limit": 0.95,
        "excess": 0.05,
        "unit": "pu",
    }
    validation.summary.update(
        validated=False,
        violations=[row] * 5000 + [row | {"kind": "current", "where": "line.last"}],
        details={"rank": {"worst": 0.25, "blocks": [{"bus": "b7"}]}},
        error_sources_pu={"relaxation_gap": 0.004, "unexplained": 0.0},
        repair=[{"round": 0, "violations": 3, "objective": 41.0, "objective_change": 0.0}],
        certificate={"assumptions": ["taps stay put"], "reason": "not validated"},
        lower_bound=38.5,
        gap=None,
    )
    page = Parsed(report_html(validation))
    assert {"line.last", "details / rank / blocks / 1 / bus", "relaxation gap"} <= set(page.texts)
    assert {"Repair round 0", "Lower bound", "taps stay put"} <= set(page.texts)
    assert "200 of 5,001 rows" in page.text and page.tags.count("tr") < 300
    cell = Parsed(validation._repr_html_())
    assert "line.last" in cell.texts and "5 of 5,001 rows" in cell.text


def test_a_comparison_keeps_the_reason_of_one_that_failed():
    comparison = dssopf.compare("ieee13_pv", formulation="exact,lindistflow")
    table = comparison.table.astype(object)
    table.loc["other", ["status", "validated", "reason"]] = ["failed", False, "a <b> reason"]
    page = Parsed(comparison_html(table, comparison.validations))
    assert page.texts[2] == f"{comparison.table['validated'].sum()} of 3 formulations validated"
    assert {"lindistflow", "a <b> reason"} <= set(page.texts) and page.tags.count("figure") == 3
    none = Parsed(comparison_html(table.iloc[2:], {}))
    assert none.texts[2] == "0 of 1 formulation validated" and "figure" not in none.tags
    assert "lindistflow" in Parsed(comparison._repr_html_()).texts


def test_names_stay_text_in_the_page_and_in_notebooks(oddly_named):
    frame = pd.DataFrame(dict.fromkeys(NAMES, NAMES), pd.Index(NAMES, name=NAMES[0] * 2))
    for html in (
        report_html(oddly_named),
        oddly_named._repr_html_(),
        titled_table(" ".join(NAMES), frame),
    ):
        page = Parsed(html)
        assert set(page.tags) <= OUR_TAGS and " ".join(NAMES) in page.texts
        assert all(page.text.count(name) > 1 for name in NAMES)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("Chromium is not on PATH")
    # Without WebGL, as on many remote desktops, and without Chromium's own calls home.
    flags = ["--disable-3d-apis", "--disable-gpu", "--disable-background-networking"]
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=path, args=flags)
        yield chromium
        chromium.close()


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a report and each of its tabs; every plot must be drawn, offline and with no error."""
    page, faults, requests = browser.new_page(offline=True), [], []
    page.set_default_timeout(120_000)
    page.on("console", lambda said: said.type in ("error", "warning") and faults.append(said.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))

    def visit(result):
        result.save(tmp_path / "out", report=True)
        address = (tmp_path / "out" / "report.html").as_uri()
        page.goto(address)
        page.wait_for_selector("body[data-plots=drawn]")
        for button in reversed(page.locator("nav button").all()):
            button.click()
            page.wait_for_selector("body[data-plots=drawn]")
        marks = page.eval_on_selector_all(
            ".plot", "plots => plots.map(p => p.querySelectorAll('.trace path[d]').length)"
        )
        assert marks and all(marks)
        assert faults == [] and requests == [address]
        return page

    yield visit
    page.close()
    assert faults == []


@pytest.mark.slow
def test_in_a_browser_every_plot_is_drawn_offline_and_names_stay_text(opened, oddly_named):
    page = opened(oddly_named)
    assert page.locator(".plot").count() == 7 and page.inner_text("h1") == "NOT validated"
    assert page.title().startswith(" ".join(NAMES))
    assert set(NAMES) <= set(page.locator(".plot .textpoint").all_text_contents())
    units = {f"pvsystem.{name}" for name in NAMES}
    assert units == set(page.locator(".plot .annotation-text").all_text_contents())
    assert units <= set(page.locator("td").all_text_contents())
    profile = page.locator(".plot").first
    for name in NAMES:
        profile.evaluate(
            """(plot, label) => {
                const node = (text) => new DOMParser().parseFromString(text, "text/html").body;
                const at = (t) => (t.text ?? []).findIndex((s) => node(s).textContent === label);
                const curveNumber = plot.data.findIndex((trace) => at(trace) >= 0);
                Plotly.Fx.hover(plot, [{ curveNumber, pointNumber: at(plot.data[curveNumber]) }]);
            }""",
            f"{name}.1",
        )
        profile.locator(".hovertext", has_text=f"{name}.1").wait_for()


@pytest.mark.slow
def test_in_a_browser_a_comparison_is_drawn(opened):
    page = opened(dssopf.compare("ieee13_pv", formulation="exact,lindistflow"))
    assert set(page.locator(".textpoint").all_text_contents()) == {"exact", "lindistflow"}


@pytest.mark.slow
def test_in_a_browser_8500_nodes_take_few_elements(opened, shared):
    page = opened(dssopf.validate(dssopf.solve(shared / "cases" / "ieee8500_pv.dss")))
    assert page.locator(".plot").count() == 7
    assert page.locator(".plot path").count() < 4000
