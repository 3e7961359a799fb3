"""The report as a browser shows it."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest

import envepi
import support
from envepi import bases, models, report

# The report allows no script, so it is measured from a page that holds it in a frame.
PROBE = """<!doctype html><meta charset="utf-8"><pre id="found"></pre>
<iframe src="report.html" style="width: %dpx; height: 700px; border: 0" onload="
const view = this.contentWindow, page = this.contentDocument;
const all = query => [...page.querySelectorAll(query)];
const banner = page.querySelector('#verdict'), top = banner.getBoundingClientRect().top;
const curve = page.querySelector('#summary img')?.getBoundingClientRect().bottom;
const unfolded = all('section > details[open]').length;
all('details').forEach(part => part.open = true);
const spots = all('svg path').map(path => {
  path.scrollIntoView({block: 'center'});
  const box = path.getBoundingClientRect();
  const under = page.elementFromPoint(box.x + box.width / 2, box.y + box.height / 2);
  const frame = path.closest('.frame').getBoundingClientRect();
  return [under.textContent, (box.x + box.width / 2 - frame.x) / frame.width,
    (box.y + box.height / 2 - frame.y) / frame.height];
});
view.scrollTo(0, 2000);
found.textContent = JSON.stringify({
  curve, unfolded, spots,
  title: page.title,
  first: page.body.innerText.trim().split('\\n')[0],
  banner: [top, banner.getBoundingClientRect().top, view.getComputedStyle(banner).backgroundColor],
  headings: all('h2').map(heading => heading.innerText),
  pictures: all('img').map(image => image.naturalWidth),
  tags: [...new Set(all('*').map(element => element.localName))],
  handlers: all('*').flatMap(e => e.getAttributeNames()).filter(name => name.startsWith('on')),
  outside: all('[src], [href]').map(e => e.getAttribute('src') ?? e.getAttribute('href'))
    .filter(to => !to.startsWith('data:') && !page.querySelector(to)),
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  cells: all('td').map(cell => cell.textContent),
  text: page.body.textContent,
});"></iframe>"""


@pytest.fixture
def look(chromium, tmp_path):
    def measure(page, width=1100):
        page.save(tmp_path / "report.html")
        (probe := tmp_path / "probe.html").write_text(PROBE % width)
        dom = chromium(probe, "--allow-file-access-from-files", "--dump-dom")
        return json.loads(html.unescape(re.search('id="found">(.*?)</pre>', dom, re.S)[1]))

    return measure


@pytest.mark.parametrize("width", [1100, 360])
def test_the_page_stands_alone_with_the_verdict_first(page, look, width):
    seen = look(page, width)
    assert seen["first"].startswith("The fit converged.")
    assert seen["banner"][0] == 0
    assert seen["headings"][:4] == ["Effect of tmean", "Area effects", "Verdict", "Data"]
    assert seen["pictures"] == [840] * 8
    assert seen["unfolded"] == 0
    assert seen["curve"] < 700
    assert seen["outside"] == []
    assert seen["overflow"] == 0


def test_a_map_names_the_area_under_the_pointer(fit, page, look):
    spots = pd.DataFrame(look(page)["spots"], columns=["text", "x", "y"])
    table = page.tables["area_effect_spatial"]
    assert spots["text"].tolist() == [f"{a}: {x:.4g}" for a, x in table[["area", "median"]].values]

    centres = fit.observations.panel.geography.shapes.envelope.centroid
    assert np.corrcoef(spots["x"], centres.x)[0, 1] > 0.999
    assert np.corrcoef(spots["y"], centres.y)[0, 1] < -0.999


def test_an_unconverged_verdict_stays_in_view(stalled_page, look):
    seen = look(stalled_page)
    assert seen["title"].startswith("NOT CONVERGED")
    assert seen["first"].startswith("NOT CONVERGED")
    assert seen["banner"] == [0, 0, "rgb(178, 24, 43)"]
    assert "It stalled." in seen["text"]


def test_labels_stay_text(look, tmp_path):
    script, image = "<script>document.title='x'</script>", '"><img src=x onerror=a()>'
    names = dict(zip("abcd", [script, image, "=1+1", "{{ 7 * 7 }} $\\b$ é"], strict=True))
    exposure, outcome = '=<b>"$t_$', "@<i>n"
    table = support.frame(areas=list(names)).rename(columns={"temp": exposure, "poisson": outcome})
    panel = envepi.Panel(table.replace({"area": names}), time="date", area="area")
    model = models.dlnm(panel, f"`{outcome}` ~ 1", bases.CrossBasis(exposure, lag=1))
    fit = envepi.fit(model, seed=1, draws=200, progressbar=False)
    page = report.make(
        fit, title=f"</title>{script}", notes=[image], labels={exposure: "$\\b$"}, checks=False
    )
    seen = look(page)
    assert seen["title"] == f"</title>{script}"
    assert {*names.values(), exposure, outcome} <= set(seen["cells"])
    assert not {"script", "b", "i"} & set(seen["tags"])
    assert seen["handlers"] == seen["outside"] == []

    for path in page.save_tables(tmp_path / "tables"):
        assert re.fullmatch(r"\w+\.csv", path.name)
        cells = pd.read_csv(path, header=None, dtype=str).stack().dropna()
        assert not cells.str.match("[=@]").any()
    assert "'=1+1" in set(pd.read_csv(tmp_path / "tables" / "area_effect_spatial.csv")["area"])
