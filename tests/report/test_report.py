import base64
import html
import re

import pytest

import srsb_jax as srsb
from tests.helpers import experiments, invoke, long_table

NAMES = ["<script>alert(1)</script>", "$5 to $10", "[red]x[/red]", "a&b \\alpha", "\x1b[2Jclear"]
MARKET = srsb.populations.marketplace(21, 8)
OUTCOME = "<b>$sales$</b>"


def plots_of(page):
    return [base64.b64decode(image).decode() for image in re.findall(r"base64,([^\"]+)", page)]


def test_names_show_as_typed_in_pages_plots_and_terminals(tmp_path):
    outcomes = MARKET.outcomes * [[1000], *[[50]] * 4, *[[1]] * 16]
    table = long_table(srsb.Panel(outcomes, units=[*NAMES, *MARKET.units[5:]])).rename(columns={"sales": OUTCOME})
    table.to_csv(tmp_path / "sales.csv", index=False)
    options = ["--periods", 5, "--designs", "complete", "--replications", 64, "--report", tmp_path / "plan.html"]
    assert NAMES[0] in invoke("plan", tmp_path / "sales.csv", *options).stderr
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "<b>$" not in page
    assert NAMES[0] in html.unescape(page)
    drawn = {html.unescape(text) for plot in plots_of(page) for text in re.findall(r"<text[^>]*>([^<]*)<", plot)}
    assert {*NAMES[:4], r"\x1b[2Jclear", f"share of {OUTCOME}"} <= drawn

    table.drop([16, 32]).to_csv(tmp_path / "sales.csv", index=False)
    assert r"'\x1b[2Jclear in 0', '[red]x[/red] in 0'" in invoke("plan", tmp_path / "sales.csv").stderr


@pytest.mark.slow
def test_every_result_plots_and_a_page_stands_alone(tmp_path):
    population, design = srsb.Population.from_panel(MARKET.window(3), effect=40), srsb.Design(blocked=True)
    (panel,) = experiments(population, design)
    analysis = srsb.analyze(panel, design, method="randomization", draws=99, seed=1234)
    comparison = srsb.compare(population, [design], replications=64)
    others = [srsb.randomization_test(panel, design, draws=99), srsb.randomization_interval(panel, design, draws=99)]
    for result in (analysis, comparison, comparison.baseline, *others, srsb.draw("complete", MARKET.outcomes)):
        assert all(axes.has_data() for axes in result.plot().axes)
        assert len(result.to_frame())

    srsb.write_report(analysis, tmp_path / "result.html")
    page = (tmp_path / "result.html").read_text(encoding="utf-8")
    decision, answer = re.findall(r'<p class="(?:decision|answer)[^>]*>(.*?)</p>', page)
    assert html.unescape(f"{decision} {answer}") == analysis.headline()
    assert page.index(decision) < page.index(answer) < page.index("<img") < page.index("<dt>seed</dt><dd>1234")
    assert srsb.__version__ in page
    assert len(plots_of(page)) == 4
    assert not re.search(r'(src|href)="(?!data:)', page)
    with pytest.raises(srsb.InputError, match="no page for a Simulation"):
        srsb.write_report(comparison.baseline, tmp_path / "other.html")
