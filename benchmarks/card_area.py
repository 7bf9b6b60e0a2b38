"""The open card's cells on UltraScale+ and its deepest logic, as Yosys finds them.

    python -m benchmarks.card_area [MODEL] [SCHEME] [DEVICE]    # at Qwen3-1.7B's shapes, unless given

Each module is synthesised alone, and multiplied by its instances. One with a COUNT of like lanes is
synthesised with one lane, one that grows with the vectors' width is synthesised 16 floats wide and scaled,
and delay lines are counted. Paths are joined at the ports, with logic that Yosys could have merged. They end
at a multiply-add, as they would at a DSP58's registers; that module's own row is for one built in logic.
"""

import hashlib
import json
import re
import subprocess
import sys
from collections import Counter, defaultdict
from functools import cache
from math import log2
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.synthesis import primitive_cost
from lutllm_train.display import Table, show
from lutllm_train.export.accelerator.device import load_device
from lutllm_train.export.accelerator.quoted import QWEN3_1P7B
from lutllm_train.export.accelerator.resident import card_program
from lutllm_train.export.accelerator.resources import KINDS
from lutllm_train.export.accelerator.sources import load_workload
from lutllm_train.export.rtl.card import card_sources
from lutllm_train.export.rtl.sources import HDL, write_sources
from lutllm_train.scheme import load_scheme

CACHE = Path.home() / ".cache/lutllm/yosys"
PACKAGES = ["lutllm_parameters.sv", "lutllm_float.sv", "lutllm_types.sv"]
# A step of a path is LUTs, carry chains of four bits, and DSPs. These weights only order the paths.
STEPS = {r"LUT\d|INV|RAM\d.*|SRL.*": (1, 0, 0), r"CARRY\d": (0, 1, 0), "DSP48E2": (0, 0, 1)}
WEIGHTS = (8, 1, 24)
REGISTER = "register"
WIDE = ["card", "datapath", "vector_unit", "operand", "attention", "attention_unit", "store", "writer"]


def longest(*paths):
    return max(
        paths, key=lambda path: sum(count * weight for count, weight in zip(path, WEIGHTS, strict=True))
    )


def joined(first, second):
    return tuple(a + b for a, b in zip(first, second, strict=True))


def yosys(sources, module, parameters, script):
    """The module's cells and ports after the script, which finds the modules inside it as black boxes."""
    modules = [name for name in sorted(sources) if name.endswith(".sv") and name not in PACKAGES]
    words = [f"--top {module} -D SYNTHESIS --unroll-limit 100000", *(f"-G {n}={v}" for n, v in parameters)]
    words += [f"--blackboxed-module {name[:-3]}" for name in modules if name != f"{module}.sv"]
    script = f"read_slang {' '.join(words + PACKAGES + modules)}; {script}; write_json -selected cells.json"
    content = b"".join(sources[name] for name in [*PACKAGES, f"{module}.sv"])
    path = CACHE / hashlib.sha256(script.encode() + content).hexdigest()
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=CACHE) as scratch:
            write_sources(sources, Path(scratch))
            subprocess.run(["yosys", "-qq", "-e", "no driver", "-p", script], cwd=scratch, check=True)
            Path(scratch, "cells.json").rename(path)
    return json.loads(path.read_bytes())["modules"].get(module, {"cells": {}})


def inner_cells(sources, module, parameters):
    return yosys(sources, module, parameters, "select t:lutllm_*")["cells"]


def netlist(sources, module, parameters):
    """Versal has no MUXF7 or MUXF8. ABC9 would prefer more, smaller LUTs, and all count the same here."""
    script = (
        "expose -evert t:lutllm_*; delete =A:blackbox; "
        f"synth_xilinx -top {module} -family xcup -flatten -nowidelut -uram -noiopad -noclkbuf "
        f"-run :map_luts; abc -lut 6; opt_clean -purge; chtype -map $lut LUT6; select {module}"
    )
    inner, stubs = inner_cells(sources, module, parameters), ""
    kinds = {(cell["type"], *map(len, cell["connections"].values())) for cell in inner.values()}
    if len(kinds) > len({kind[0] for kind in kinds}):  # a black box has only its first instance's widths
        for number, (name, cell) in enumerate(inner.items()):
            pins = (
                f"{cell['port_directions'][n]} [{len(bits) - 1}:0] {n}"
                for n, bits in cell["connections"].items()
                if bits
            )
            stubs += f"module lutllm_{number}({', '.join(pins)}); endmodule\n"
            script = f"chtype -set lutllm_{number} {module}/{name}; {script}"
        script = f"read_verilog -lib stubs.v; {script}"
    net = yosys(sources | {"stubs.v": stubs.encode()}, module, parameters, script)
    for name, cell in inner.items():  # their pins have become ports
        pins = (pin for pin in cell["connections"] if f"{name}.{pin}" in net["ports"])
        net["cells"][name] = cell | {
            "connections": {pin: net["ports"].pop(f"{name}.{pin}")["bits"] for pin in pins}
        }
    return net


def inner_module(cell):
    """Its name, its parameters and its lanes. A wide queue's lanes are as wide as a port."""
    parameters = {name: int(bits, 2) for name, bits in cell["parameters"].items()}
    header = next(HDL.rglob(f"{cell['type']}.sv"))
    parameters = {name: parameters[name] for name in re.findall(r"\bparameter \w+ (\w+)", header.read_text())}
    lanes = parameters.pop("COUNT", 1)
    if cell["type"] == "lutllm_fifo" and parameters["BITS"] % 256 == 0:
        lanes, parameters["BITS"] = parameters["BITS"] // 256, 256
    return cell["type"], tuple(sorted(parameters.items())), lanes


def narrowed(sources):
    """The same design with vectors of 16 floats, and for each module that it stands for, a factor."""
    text = sources[PACKAGES[0]].decode()
    width, ports = (int(re.search(rf"int {name} = (\d+)", text)[1]) for name in ("WIDTH", "PORTS"))
    text = text.replace(f"int WIDTH = {width};", "int WIDTH = 16;")
    text = text.replace(f"int PORTS = {ports};", f"int PORTS = {ports * 16 // width};")
    factors = dict.fromkeys(WIDE, width / 16) | {"lookup": min(width, 64) / 16}
    return sources | {PACKAGES[0]: text.encode()}, {f"lutllm_{name}": each for name, each in factors.items()}


def paths_of(net, inner_paths):
    """The longest from each input port, or a register, to each output port, or a register."""
    drivers, ends, found = {}, [], {}

    def note(table, key, path):
        table[key] = longest(table.get(key, path), path)

    for cell in net["cells"].values():
        pins, kind = cell["connections"], cell["type"]
        directions = {"A": "input", "Y": "output"} if kind == "LUT6" else cell["port_directions"]
        inputs = [name for name in pins if directions[name] == "input"]
        outputs = pins.keys() - inputs
        step = next((step for pattern, step in STEPS.items() if re.fullmatch(pattern, kind)), None)
        arcs = {(name, REGISTER): (0, 0, 0) for name in inputs} | {
            (REGISTER, name): (0, 0, 0) for name in outputs
        }
        if kind.startswith("lutllm_"):
            arcs = inner_paths(cell)
        elif step:  # a memory of LUTs passes on only its addresses
            through = [
                name for name in inputs if not kind.startswith(("RAM", "SRL")) or re.match("A|DPRA", name)
            ]
            arcs |= {(name, output): step for name in through for output in outputs}
        into = defaultdict(list)
        for (start, end), path in arcs.items():
            into[end].append((pins.get(start, ()), path))
        ends.append((REGISTER, into[REGISTER]))
        for output in outputs:
            drivers |= dict.fromkeys(pins[output], into[output])
    starts = {}
    for name, port in net["ports"].items():
        if port["direction"] == "input":
            starts |= dict.fromkeys(port["bits"], name)
        else:
            ends.append((name, [(port["bits"], (0, 0, 0))]))
    known = {}

    def arrivals(arcs):
        if id(arcs) not in known:
            known[id(arcs)] = table = {}
            for bits, step in arcs:
                if not bits:
                    note(table, REGISTER, step)
                for before in {id(drivers[bit]): drivers[bit] for bit in bits if bit in drivers}.values():
                    for start, path in list(arrivals(before).items()):
                        note(table, start, joined(path, step))
                for start in {starts[bit] for bit in bits if bit in starts}:
                    note(table, start, step)
        return known[id(arcs)]

    for end, arcs in ends:
        for start, path in arrivals(arcs).items():
            note(found, (start, end), path)
    return found


def synthesise(sources, top="lutllm_card"):
    """By module: its instances or lanes, the cells of all of them, and its deepest path."""
    narrow, factors = narrowed(sources)

    @cache
    def alone(module, parameters):
        if module == "lutllm_delay":  # a LUT holds 32 cycles of a bit
            bits, cycles = (dict(parameters)[name] for name in ("WIDTH", "CYCLES"))
            cells = Counter(luts=bits * -(-cycles // 32)) if cycles > 2 else Counter(flip_flops=bits * cycles)
            ends = [("data_i", REGISTER), ("enable_i", REGISTER), (REGISTER, "data_o")]
            return cells, Counter(), dict.fromkeys(ends if cycles else [("data_i", "data_o")], (0, 0, 0))
        cells, inner, factor = Counter(), Counter(), factors.get(module, 1)
        own = tuple((name, int(value / factor) if name == "PORTS" else value) for name, value in parameters)
        net = netlist(narrow if module in factors else sources, module, own)
        for cell in net["cells"].values():
            if not cell["type"].startswith("lutllm_"):
                cells.update({kind: factor * size for kind, size in primitive_cost(cell["type"]).items()})
        if ("SHIFTS", 1) in parameters:  # a wider shifter is deeper too
            cells["luts"] *= log2(16 * factor) / 4
        for cell in inner_cells(sources, module, parameters).values():
            *key, lanes = inner_module(cell)
            inner[tuple(key)] += lanes
        print(module, dict(parameters), dict(cells), file=sys.stderr, flush=True)
        return cells, inner, paths_of(net, inner_paths)

    def inner_paths(cell):
        paths = alone(*inner_module(cell)[:2])[2]
        return dict.fromkeys(paths, (0, 0, 0)) if cell["type"] == "lutllm_multiply_add" else paths

    totals, deepest = defaultdict(Counter), {}

    def add(module, parameters, instances):
        cells, inner, paths = alone(module, parameters)
        totals[module].update({kind: instances * count for kind, count in cells.items()}, instances=instances)
        for key, count in inner.items():
            add(*key, instances * count)
        deepest[module] = longest(deepest.get(module, (0, 0, 0)), paths.get((REGISTER, REGISTER), (0, 0, 0)))

    add(top, (), 1)
    return totals, deepest


def main(model="", scheme="lut4", device="v80"):
    workload = load_workload(model) if model else QWEN3_1P7B
    program = card_program(workload.with_plan(load_scheme(scheme)), load_device(device))
    totals, deepest = synthesise(card_sources(program))
    table = Table("", "Instances", *KINDS.values(), "Deepest: LUTs, carries, DSPs", title=str(program.sizes))
    whole, floats = sum(totals.values(), Counter()), totals["lutllm_multiply_add"]
    hard = whole - floats + Counter(dsps=floats["instances"])
    for name, cells in (totals | {"all": whole, "all, with a DSP58 for each multiply-add": hard}).items():
        counts = (f"{cells[kind]:,.0f}" for kind in ("instances", *KINDS))
        table.add_row(name.removeprefix("lutllm_"), *counts, str(deepest.get(name, "")))
    show(table)


if __name__ == "__main__":
    main(*sys.argv[1:])
