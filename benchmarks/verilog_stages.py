"""What the Verilog benchmarks share: Yosys's counts stage by stage.

Each module's counts are cached by its parameters and files. Equal stages are thus synthesized once,
a run can resume, and a change of plan costs only the stages that it changes.
"""

import hashlib
import json
import re
from collections import Counter
from typing import NamedTuple

from vecq_hw._files import cache_folder
from vecq_hw.backends.verilog import project, synthesis, tools
from vecq_hw.backends.verilog.instances import instance_of

#: Yosys takes seconds to start, and slows down on large designs. It gets about this many LUTs.
BATCH_LUTS = 2_500
_FIFO_LUTS = 30


class Module(NamedTuple):
    """A stage or a FIFO: how it is instantiated, what it needs beside rtl/, and its size."""

    text: str
    files: dict[str, str]
    luts: float


def counts_by_instance(plan, family="xilinx"):
    """The resources of each stage and FIFO, by name, each synthesized on its own."""
    files = project.design_files(plan, "model", 0)
    rtl = {name: text for name, text in files.items() if name.startswith("rtl/")}
    script = tools.SYNTHESIS_SCRIPTS[family]
    if plan.part and plan.part.family == "xcup":
        script = script.replace("xc7", "xcup")
    shared = repr([synthesis.yosys_version(), script, rtl["rtl/vecq.sv"]])
    paths, missing = {}, {}
    for name, module in _modules(plan, files["model_top.sv"]):
        sources = [shared, module.text, module.files, _sources(module.text, rtl)]
        key = hashlib.sha256(repr(sources).encode()).hexdigest()
        paths[name] = cache_folder("yosys-stages") / f"{key[:32]}.json"
        if not paths[name].exists():
            missing[paths[name]] = module
    for batch in _batches(missing):
        for path, cells in zip(batch, _cells(batch.values(), rtl, script), strict=True):
            path.write_text(json.dumps(cells))
    return {n: synthesis.count(json.loads(p.read_text()), family) for n, p in paths.items()}


def _modules(plan, top):
    for stage, row in zip(plan.design.stages, plan.figures()["stages"], strict=True):
        it = instance_of(stage)
        files = {f"mem/{name}": text for name, text in it.files.items()}
        module = f"vecq_{stage.kind}"
        if it.body:
            module, files = f"vecq_circuit_model_{stage.name}", {"model_top.sv": top}
        text = f"{module} #({' '.join(it.arguments)})"
        yield stage.name, Module(text, files, row["estimated_luts"])
        for y, arguments in zip(stage.outputs, it.fifo_arguments, strict=True):
            if not y.direct:
                yield y.name, Module(f"vecq_fifo #({arguments})", {}, _FIFO_LUTS)


def _sources(text, rtl):
    """The files of the modules that `text` instantiates, and of those that they do."""
    found = {}
    for name in re.findall(r"^ *(vecq_\w+) #", text, re.MULTILINE):
        if source := rtl.get(f"rtl/{name}.sv"):
            found |= {name: source} | _sources(source, rtl)
    return found


def _batches(modules):
    """The smallest come first."""
    batch, luts = {}, 0
    for path, module in sorted(modules.items(), key=lambda item: item[1].luts):
        if batch and luts + module.luts > BATCH_LUTS:
            yield batch
            batch, luts = {}, 0
        batch[path], luts = module, luts + module.luts
    if batch:
        yield batch


def _cells(modules, rtl, script):
    """For each module, how many cells of each type it has."""
    design, body = dict(rtl), ""
    for i, module in enumerate(modules):
        design |= module.files
        body += f"  (* keep, keep_hierarchy *) {module.text} m{i} ();\n"
    design["batch.sv"] = f'module batch;\n  localparam MEM = "mem/";\n{body}endmodule\n'
    folder = synthesis.run_yosys(design, f"{script} -top batch; write_json netlist.json")
    netlist = json.loads((folder / "netlist.json").read_text())["modules"]
    kinds = (netlist["batch"]["cells"][f"m{i}"]["type"] for i in range(len(modules)))
    return [Counter(cell["type"] for cell in netlist[kind]["cells"].values()) for kind in kinds]
