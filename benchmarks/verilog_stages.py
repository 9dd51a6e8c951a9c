"""What the Verilog benchmarks share: Yosys's counts stage by stage."""

import json
from collections import Counter

from vecq_hw.backends.verilog import project, synthesis, tools
from vecq_hw.backends.verilog.instances import instance_of

#: Stages go to Yosys in batches of about this many LUTs. Each is cached, so that a run can resume.
BATCH_LUTS = 10_000


def counts_by_instance(plan, family="xilinx"):
    """The resources of each stage and FIFO, by name, each synthesized on its own."""
    files, counts, batch, luts = project.design_files(plan, "model", 0), {}, [], 0
    for stage, row in zip(plan.design.stages, plan.figures()["stages"], strict=True):
        batch, luts = [*batch, instance_of(stage)], luts + row["estimated_luts"]
        if luts > BATCH_LUTS or stage is plan.design.stages[-1]:
            counts |= _synthesized(batch, files, family, bool(plan.part and plan.part.urams))
            batch, luts = [], 0
    return counts


def _synthesized(instances, files, family, has_ultraram):
    lines = []
    for it in instances:
        stage = it.stage
        module = f"vecq_circuit_model_{stage.name}" if it.body else f"vecq_{stage.kind}"
        lines.append(f"{module} #({' '.join(it.arguments)}) {stage.name} ();")
        fifos = zip(stage.outputs, it.fifo_arguments, strict=True)
        lines += [
            f"vecq_fifo #({arguments}) {y.name} ();" for y, arguments in fifos if not y.direct
        ]
    body = "".join(f"  (* keep, keep_hierarchy *) {line}\n" for line in lines)
    design = {name: text for name, text in files.items() if name.startswith("rtl/")}
    design |= {f"mem/{name}": text for it in instances for name, text in it.files.items()}
    design["batch.sv"] = f'module batch;\n  localparam MEM = "mem/";\n{body}endmodule\n'
    if any(it.body for it in instances):
        design["model_top.sv"] = files["model_top.sv"]
    script = tools.SYNTHESIS_SCRIPTS[family]
    script = script.replace("xc7", "xcup") if has_ultraram else script
    folder = synthesis.run_yosys(design, f"{script} -top batch; write_json netlist.json")
    modules = json.loads((folder / "netlist.json").read_text())["modules"]
    return {
        name: synthesis.count(
            Counter(inner["type"] for inner in modules[cell["type"]]["cells"].values()), family
        )
        for name, cell in modules["batch"]["cells"].items()
    }
