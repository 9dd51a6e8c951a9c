"""The HTML page, as headless Chromium lays it out."""

import html
import json
import os
import re
import subprocess
import warnings
from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch
from torch import nn

import vecq_hw
from tests.oracle import Net
from tests.support import need_tool, run_cli
from vecq_hw.data import DataDescription
from vecq_hw.data.scores import Score, TargetFit
from vecq_hw.report import write_report
from vecq_hw.report.accuracy import judge
from vecq_hw.verify import Difference, verify

HOSTILE = [
    "<script>document.title='owned'</script>",
    '"><img src=x onerror="document.title=\'owned\'">',
    "</style></table>{{ 7 * 7 }}",
    "w" * 300,
]
#: The page forbids scripts, so a page of the test's own frames it and measures it.
FRAME = """<iframe width="%d" height="800" srcdoc="%s" onload="
const d = this.contentDocument, all = s => [...d.querySelectorAll(s)], text = e => e.textContent;
document.body.textContent = JSON.stringify({
  title: d.title, verdict: text(d.querySelector('#verdict')),
  names: all('#layers .name span').map(text), headers: all('#layers thead th').map(text),
  bars: all('#layers svg').map(s => s.querySelectorAll('rect').length),
  sections: all('section').map(s => s.id), blamed: all('#blame > table .layer').map(text),
  marked: all('#network .blamed title').map(text), boxes: all('#network rect').length,
  rows: all('tbody tr').filter(row => row.checkVisibility()).length,
  ranges: all('#ranges > .cards figure').map(text), over: all('.meter.over b').map(text),
  height: d.documentElement.scrollHeight,
  slowest: all('.bottleneck').length, foreign: all('script, img, link, [src], [href]').length,
  overflow: (all('details').forEach(e => e.open = true),
    d.documentElement.scrollWidth - d.documentElement.clientWidth)
})"></iframe>"""


def browse(page, width, folder):
    (folder / "frame.html").write_text(FRAME % (width, html.escape(page.read_text())))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [need_tool("chromium"), *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={folder / 'profile'}", (folder / "frame.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", shown, re.S)[1]))


def fitted(r2):
    return Score(500, "", errors=(TargetFit("price", 1.0, 1.0, r2),))


def deep_model(names):
    net = Net()
    y = net.codes(3, 6, 6)
    for _ in names:
        y = net.quant(net.conv(y, 3, kernel=(1, 1)))
    model = net.model(y)
    for node, name in zip((n for n in model.graph.node if n.op_type == "Conv"), names, strict=True):
        node.name = name
    return model


@pytest.mark.parametrize("width", [360, 1100])
def test_the_demo_page(demo_run, width, tmp_path):
    folder, result, _ = demo_run
    page = browse(folder / "report.html", width, tmp_path)
    assert page["sections"] == ["verdict", "blame", "network", "ranges", "fit", "details"]
    shown = re.findall(r"(Original|Deployed), in \w+?([\d.]+) %", page["verdict"])
    shares = result["original_accuracy"], result["accuracy"]["integer"]
    assert [float(value) for _, value in shown] == [round(100 * share, 2) for share in shares]
    assert "Passed" in page["verdict"] and len(page["blamed"]) == 5
    assert {"Lambda", "Alpha", "Vector loss"} <= set(page["headers"])
    assert set(page["bars"]) == {4}
    assert (page["overflow"], page["foreign"], page["slowest"]) == (0, 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("width", [360, 1280])
def test_fifty_layers_with_hostile_names_and_no_metadata(width, tmp_path):
    names = HOSTILE + [f"layer {i}" for i in range(50 - len(HOSTILE))]
    onnx.save(deep_model(names), tmp_path / "<b>.onnx")
    assert run_cli("report", tmp_path / "<b>.onnx", "--out", tmp_path / "r.html").returncode == 0
    page = browse(tmp_path / "r.html", width, tmp_path)
    assert page["names"] == names and page["title"].startswith("<b>.onnx")
    assert "Not verified" in page["verdict"] and (page["rows"], page["boxes"]) == (0, 52)
    assert not {"Lambda", "Alpha", "Vector loss"} & set(page["headers"])
    assert (page["overflow"], page["foreign"]) == (0, 0)


def test_a_failure_comes_first(tmp_path):
    graph = vecq_hw.compile_qonnx(deep_model(["one"]))
    result = verify(graph, np.zeros((1, 3, 6, 6)))
    failed = replace(result, difference=Difference("<i>", "<i>", 7, (1, 2), "float32", 3, 5))
    write_report(tmp_path / "r.html", graph, verification=failed)
    text = (tmp_path / "r.html").read_text()
    assert "Passed" not in text and "<i>" not in text
    assert text.index("Failed") < text.index("sample 7") < text.index("<h2>The network")


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(12, 12), nn.Linear(12, 12)

    def forward(self, x):
        return x + self.second(self.first(x).relu())


@pytest.mark.slow
def test_the_ruined_layer_of_a_deep_model_leads_the_page(tmp_path):
    torch.manual_seed(0)
    model, x = nn.Sequential(*(Block() for _ in range(8))).eval(), torch.randn(200, 12)
    model[5].second.weight.data *= 8
    labels = model(x).argmax(1)
    with warnings.catch_warnings(action="ignore"):
        qmodel = vecq_hw.quantize(model, x[:1], 8, lambda_="search", overrides={"5.second": 1})
        vecq_hw.calibrate(qmodel, [x])
    vecq_hw.export_qonnx(qmodel, x[:1], tmp_path / "m.onnx")
    graph = vecq_hw.compile_qonnx(tmp_path / "m.onnx")
    result, cost = verify(graph, x, labels), vecq_hw.compare(model, qmodel, x, labels)
    options = {"verification": result, "comparison": cost, "flash": 1000, "ram": 1000}
    write_report(tmp_path / "r.html", graph, **options)
    page = browse(tmp_path / "r.html", 1280, tmp_path)
    lost = 100 * np.mean(vecq_hw.simulate(graph, x).argmax(1) != labels.numpy())
    assert lost > 5 and page["verdict"].strip().startswith(f"The quantized model loses {lost:.2f} ")
    assert page["blamed"][0] == "5.second" and any("5.second:" in box for box in page["marked"])
    assert (page["rows"], page["over"]) == (5, ["Flash"]) and page["height"] < 3 * 800


def test_without_the_original_a_clipped_activation_is_found(tmp_path):
    x = np.random.default_rng(0).normal(size=(64, 12)).astype(np.float32)
    qmodel = vecq_hw.quantize(nn.Linear(12, 4), x[:1], 8, calibration=x)
    vecq_hw.export_qonnx(qmodel, x[:1], tmp_path / "m.onnx")
    graph = vecq_hw.compile_qonnx(tmp_path / "m.onnx")
    with warnings.catch_warnings(action="ignore"):
        write_report(tmp_path / "r.html", graph, verification=verify(graph, 10 * x))
    page = browse(tmp_path / "r.html", 1280, tmp_path)
    assert "not known" in page["verdict"] and page["blamed"][0] == "input"
    assert "of the values are clipped" in page["ranges"][0]


@pytest.mark.parametrize(
    ("before", "after", "mood", "headline"),
    [
        (Score(500, "", 0.9), Score(500, "", 0.896), "good", "loses 0.40 points"),
        (Score(500, "", 0.9), Score(500, "", 0.84), "bad", "loses 6.00 points"),
        (Score(500, "", 0.9), Score(50, "", 0.84), "fair", "loses 6.00 points"),
        (Score(500, "", 0.9), Score(500, "", 0.91), "good", "gains 1.00 points"),
        (fitted(0.95), fitted(0.93), "fair", "loses 0.0200 in R2"),
        (fitted(0.95), None, "unknown", "deployed accuracy is not known"),
    ],
)
def test_the_verdict(before, after, mood, headline):
    verdict = judge(DataDescription(original=before), after)
    assert verdict.mood == mood and headline in verdict.headline


def test_a_part_that_holds_no_design_still_gets_a_page(demo_folder, tmp_path):
    part = {"board": "tiny", "device": "tiny", "luts": 100, "dsps": 0, "brams": 0}
    (tmp_path / "part.json").write_text(json.dumps(part))
    options = ("--part", tmp_path / "part.json", "--ram", "100", "--flash", "1M")
    done = run_cli("report", demo_folder / "model.onnx", *options, "--out", tmp_path / "r.html")
    assert done.returncode == 0, done.stderr
    over = browse(tmp_path / "r.html", 1280, tmp_path)["over"]
    assert {"RAM", "LUTs"} <= set(over) and "Flash" not in over
