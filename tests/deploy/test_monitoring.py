import json
import re
import shutil
import subprocess
from itertools import product
from urllib.parse import urlencode

import pytest

from tests.processes import Substation, fetch, tool, until
from tests.support import CASE, ROOT

PROMETHEUS = ROOT / "deploy" / "prometheus"
RULES = (PROMETHEUS / "vvcd-rules.yml").read_text()
DASHBOARD = json.loads((ROOT / "deploy" / "grafana" / "dashboard.json").read_text())
PANELS = DASHBOARD["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]


@pytest.fixture
def substation(tmp_path):
    """The built-in feeder with an open tie, so that every metric has a series."""
    tie = "New Line.tie bus1=840 bus2=848 switch=yes\nOpen Line.tie 2"
    (tmp_path / "tied.dss").write_text(f'Redirect "{CASE / "feeder.dss"}"\n{tie}\n')
    with Substation(tmp_path, tmp_path / "tied.dss") as made:
        yield made


def test_promtool_passes_the_configuration_the_rules_and_their_tests():
    for check in ("check config prometheus.yml", "test rules vvcd-rules.test.yml"):
        subprocess.run([tool("promtool"), *check.split()], cwd=PROMETHEUS, check=True)


def test_every_alert_has_a_rule_test_and_a_line_in_the_manual():
    alerts = set(re.findall(r"alert: (\w+)", RULES))
    for path in (PROMETHEUS / "vvcd-rules.test.yml", ROOT / "docs" / "operate.md"):
        assert set(re.findall(r"Vvcd\w+", path.read_text())) == alerts


def test_the_panels_tile_the_page_and_follow_the_variables():
    boxes = [panel["gridPos"] for panel in PANELS]
    cells = [
        cell
        for b in boxes
        for cell in product(range(b["x"], b["x"] + b["w"]), range(b["y"], b["y"] + b["h"]))
    ]
    assert sorted(cells) == list(product(range(24), range(len(cells) // 24)))
    assert len({panel["id"] for panel in PANELS}) == len(PANELS)
    assert [v["name"] for v in DASHBOARD["templating"]["list"]] == ["datasource", "site"]
    assert {panel["datasource"]["uid"] for panel in PANELS} == {"${datasource}"}
    assert all(query.count("vvcd_") == query.count('site="$site"') for query in QUERIES)


def test_the_dashboard_opens_on_the_provisioned_data_source():
    current = DASHBOARD["templating"]["list"][0]["current"]
    provisioned = (ROOT / "deploy" / "grafana" / "datasource.yml").read_text()
    assert f"name: {current['text']}\n    uid: {current['value']}\n" in provisioned


def test_prometheus_scrapes_the_daemon_and_every_query_has_data(substation, tmp_path):
    program, port = tool("prometheus"), substation.spare_port
    config = shutil.copytree(PROMETHEUS, tmp_path / "prometheus") / "prometheus.yml"
    text = config.read_text().replace("127.0.0.1:9534", f"127.0.0.1:{substation.port}")
    assert re.findall(r"targets: (.*)", text) == [f'["127.0.0.1:{substation.port}"]']
    config.write_text(text.replace("10s", "1s"))
    prometheus = substation.start(
        program,
        f"--config.file={config}",
        f"--storage.tsdb.path={tmp_path / 'series'}",
        f"--web.listen-address=127.0.0.1:{port}",
    )
    substation.start_devices()
    substation.start_daemon()
    prometheus.until(lambda: fetch(port, "/-/ready").status == 200)

    def has_data(query):
        reply = fetch(port, "/api/v1/query?" + urlencode({"query": query.replace("$site", "main")}))
        assert reply.status == 200, reply.text
        return any(row["value"][1] != "NaN" for row in json.loads(reply.text)["data"]["result"])

    selectors = re.findall(r"\b(?:vvcd_\w+|up)(?:\{.*?\})?", " ".join(re.findall("expr:.*", RULES)))
    for query in ['vvcd_info{site="main"}', *QUERIES, *selectors]:
        print(query)
        until(lambda query=query: has_data(query))
    scraped = fetch(substation.port, "/metrics").text
    subprocess.run([tool("promtool"), "check", "metrics"], input=scraped, text=True, check=True)
