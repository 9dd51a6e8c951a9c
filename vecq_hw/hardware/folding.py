"""The search for the cheapest foldings that take at most a given number of cycles per frame."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from vecq_hw import ir
from vecq_hw.hardware import wiring
from vecq_hw.hardware.goal import Goal
from vecq_hw.hardware.lowering import (
    MAX_SEARCH_LEVELS,
    MAX_UNROLL,
    Folding,
    folding_options,
    is_depthwise,
)
from vecq_hw.hardware.placement import family_of
from vecq_hw.hardware.stages import Stage
from vecq_hw.hardware.stages.circuit import Circuit, can_unroll, vector_size
from vecq_hw.hardware.stages.mac import ADDER_WEIGHT_BITS, products_per_dsp
from vecq_hw.hardware.stages.patches import has_whole_window
from vecq_hw.hardware.stages.plumbing import Convert
from vecq_hw.hardware.storage import power_of_two
from vecq_hw.hardware.streams import MAX_WORD_BITS, Stream, folds

#: The widest stream of AMD's AXI DMA.
_MAX_DMA_BITS = 1024
#: Options of a node that are kept for its readers to choose from.
_KEPT = 10
#: For each cycle over the budget. It outweighs real costs, so such a converter is a last resort.
_TOO_SLOW = 1e7
#: Adders are never the cheaper form for weights that are wider than this.
_WIDEST_FOR_ADDERS = 16
#: With more cycles than this for each pixel, an array is cheaper than an unrolled layer.
_UNROLLED_BELOW = 16

Lower = Callable[[Folding], list[Stage]]


class TooSlowError(Exception):
    """The node `label` takes `cycles` at best."""

    def __init__(self, label: str, cycles: int) -> None:
        super().__init__(label, cycles)
        self.label, self.cycles = label, cycles


@dataclass(eq=False)
class _Option:
    """A folding of one node, with the best options of the nodes that feed it."""

    name: str
    folding: Folding
    chain: list[Stage]
    cost: float
    feeders: list[_Option] = field(default_factory=list)


def fold(graph: ir.Graph, budget: int, goal: Goal) -> dict[str, Folding]:
    """The foldings of all nodes and ports, or TooSlowError."""
    foldings = _Search(graph, budget, goal).run()
    slowest = max(wiring.wire(graph, foldings).stages, key=lambda stage: stage.cycles)
    if slowest.cycles > budget:
        raise TooSlowError(slowest.label, slowest.cycles)
    return foldings


def fold_near(graph: ir.Graph, budget: int, goal: Goal) -> tuple[dict[str, Folding], int]:
    """As `fold`, with the budget raised as far as it must be; and that budget."""
    while True:
        try:
            return fold(graph, budget, goal), budget
        except TooSlowError as error:
            budget = error.cycles


class _Search:
    """Dynamic programming over the nodes. Where branches disagree, the last reader decides."""

    def __init__(
        self, graph: ir.Graph, budget: int, goal: Goal, prefix: str = "", port_lanes: int = 0
    ) -> None:
        self.graph, self.budget, self.prefix, self.port_lanes = graph, budget, prefix, port_lanes
        self.goal = goal
        self.origin = wiring.origins(graph)
        self.options: dict[ir.Tensor, list[_Option]] = {}
        self.chosen: dict[str, Folding] = {}
        self.misses: list[TooSlowError] = []

    def run(self) -> dict[str, Folding]:
        graph = self.graph
        for i, (x, edge) in enumerate(zip(graph.inputs, graph.input_edges, strict=True)):
            self.options[x] = self._port(wiring.input_stage, f"in{i}", edge.name, x, ())
        for node in graph.nodes:
            if not isinstance(node.op, ir.Reshape):
                self.options[node.output] = self._node(node)
        ends = [
            self._port(wiring.output_stage, f"out{i}", end.name, y, (y,))
            for i, (y, end) in enumerate(zip(graph.outputs, graph.output_edges, strict=True))
        ]
        if self.misses:
            raise max(self.misses, key=lambda miss: miss.cycles)
        wanted: dict[str, _Option] = {}
        for options in reversed([*self.options.values(), *ends]):
            option = wanted.get(options[0].name, options[0])
            self.chosen[option.name] = option.folding
            wanted = {feeder.name: feeder for feeder in option.feeders} | wanted
        return self.chosen

    def _port(
        self,
        make: Callable[[str, str, ir.Tensor, int], Stage],
        name: str,
        label: str,
        x: ir.Tensor,
        inputs: tuple[ir.Tensor, ...],
    ) -> list[_Option]:
        name = self.prefix + name
        powers = [1 << i for i in range(8) if max(8, x.bits) << i <= _MAX_DMA_BITS]
        foldings = map(Folding, [self.port_lanes] if self.port_lanes else powers)
        return self._rank(name, lambda f: [make(name, label, x, f.pe)], foldings, inputs)

    def _node(self, node: ir.Node) -> list[_Option]:
        name = self.prefix + node.output.name
        if isinstance(node.op, ir.Scan):
            stage = self._scan(node, node.op, name)
            return self._rank(name, lambda _: [stage], [self.chosen[name]], node.inputs)
        build = partial(wiring.node_stages, node, name)
        return self._rank(name, build, self._candidates(node, build), node.inputs)

    def _candidates(self, node: ir.Node, build: Lower) -> Iterator[Folding]:
        options = folding_options(node.op, node)
        most_pe, most_simd = options.most_pe, options.most_simd
        fed = {o.chain[-1].lanes for x in node.inputs for o in self.options[self.origin[x]]}
        sizes = [*self._sizes(Folding(), most_pe, most_simd, fed, build)]
        if (
            isinstance(op := node.op, ir.Conv)
            and self.goal.whole_windows
            and has_whole_window(node)
        ):
            taps, whole = op.window.taps, Folding(whole_window=True)
            if is_depthwise(op):
                sizes += self._sizes(whole, most_pe, 1, fed, build)
            elif not sizes or self.budget * min(most_pe, 16) * most_simd < node.macs:
                # Below this, a tap at a time is fast enough, and has narrower streams.
                sizes += self._sizes(whole, most_pe, op.fan_in, {n * taps for n in fed}, build)
        for folding in sizes:
            if isinstance(op, ir.Conv):
                yield from (replace(folding, per_dsp=n) for n in self._products(node, op, folding))
            else:
                yield folding
            if "form" in options.settings and node.output.bits <= MAX_SEARCH_LEVELS:
                yield replace(folding, thresholds=True)
        yield from (f for f in self._unrolled(node) if self._is_allowed(build(f)))

    def _unrolled(self, node: ir.Node) -> Iterator[Folding]:
        """With exact lanes, and with those of a port."""
        y, pace = node.output, self.goal.adders_per_cycle
        if not pace or self.prefix or self.budget > _UNROLLED_BELOW * y.pixels:
            return
        feeders = (option.chain[-1] for option in self.options[self.origin[node.inputs[0]]])
        is_conv = isinstance(node.op, ir.Conv)
        if (is_conv or any(isinstance(s, Circuit) for s in feeders)) and can_unroll(node):
            size = vector_size(node) if is_conv else 1
            for pe in sorted({y.channels, power_of_two(y.channels)}):
                for simd in sorted({size, power_of_two(size)}):
                    yield Folding(pe, simd, unrolled=pace)

    def _sizes(
        self, form: Folding, most_pe: int, most_simd: int, fed: set[int], build: Lower
    ) -> Iterator[Folding]:
        """For each PE the least SIMD that is fast enough, and those that need no converter."""
        goal, spare = self.goal, 8 if most_simd == 1 else most_pe
        every_simd = _useful(most_simd, goal.most_lanes)

        def sized(pe: int, simd: int) -> Folding:
            return replace(form, pe=pe, simd=simd)

        for pe in _useful(most_pe, goal.most_lanes):
            simds = [s for s in every_simd if pe * s <= goal.most_multipliers]
            while simds and not self._is_allowed(build(sized(pe, simds[-1]))):
                simds.pop()
            if not simds:
                return
            first = bisect.bisect(simds, False, key=lambda s: self._fast(build(sized(pe, s))))
            fast = simds[first:]
            if fast and spare <= 0 and pe not in fed and most_pe % pe:
                continue
            spare -= bool(fast)
            even = [s for s in fast if most_simd % s == 0]
            for simd in sorted({*fast[:1], *even[:1], *fed.intersection(fast)} or simds[-1:]):
                yield sized(pe, simd)

    def _products(self, node: ir.Node, op: ir.Conv, folding: Folding) -> list[int]:
        """The products in a DSP that are worth a try. Only a part makes one resource scarce."""
        part, bits = self.goal.part, op.weights.grid.bits
        most = folding.pe if family_of(part).is_amd else 1
        shared = products_per_dsp(node, op, replace(folding, per_dsp=most))
        if part is None:
            return [shared * (bits > ADDER_WEIGHT_BITS)]
        in_adders = [0] if bits <= _WIDEST_FOR_ADDERS else []
        return in_adders + [shared] * (shared > 1 or bits > ADDER_WEIGHT_BITS)

    def _is_allowed(self, chain: list[Stage]) -> bool:
        streams = (x for stage in chain for x in stage.inputs + stage.outputs)
        return all(x.width <= MAX_WORD_BITS and x.lanes <= self.goal.most_lanes for x in streams)

    def _fast(self, chain: list[Stage]) -> bool:
        return all(stage.cycles <= self.budget for stage in chain)

    def _rank(
        self, name: str, build: Lower, foldings: Iterable[Folding], inputs: tuple[ir.Tensor, ...]
    ) -> list[_Option]:
        """The cheapest option for each of a few output layouts, cheapest first."""
        options = [_Option(name, f, chain := build(f), self.goal.cost(chain)) for f in foldings]
        if not any(self._fast(option.chain) for option in options):
            best = min(max(stage.cycles for stage in option.chain) for option in options)
            self.misses.append(TooSlowError(options[0].chain[0].label, best))
            return options[-1:]
        options = sorted((o for o in options if self._fast(o.chain)), key=lambda o: o.cost)
        options = options[: 3 * _KEPT]
        for option in options:
            for x, wanted in zip(inputs, option.chain[0].inputs, strict=True):
                costs = {f: self._joined(f, wanted) for f in self.options[self.origin[x]]}
                option.feeders.append(min(costs, key=costs.__getitem__))
                option.cost += costs[option.feeders[-1]]
        kept: dict[object, _Option] = {}
        for option in sorted(options, key=lambda o: o.cost):
            kept.setdefault(tuple(y.layout for y in option.chain[-1].outputs), option)
        options = list(kept.values())[:_KEPT]
        least = options[0].cost
        for option in options:  # only differences matter, and sums over branches would explode
            option.cost -= least
        return options

    def _joined(self, feeder: _Option, wanted: Stream) -> float:
        given = feeder.chain[-1].outputs
        if given[0].layout == wanted.layout:
            return feeder.cost
        convert = Convert("", "", given, (wanted,))
        surely_fast = given[0].beats + wanted.beats <= self.budget
        late = 0 if surely_fast else max(0, convert.cycles - self.budget)
        return feeder.cost + self.goal.cost([convert]) + _TOO_SLOW * late

    def _scan(self, node: ir.Node, op: ir.Scan, name: str) -> Stage:
        """Tighten the budget of the body's stages until one pass through them is short enough."""
        budget, tried = max(1, self.budget // node.inputs[0].pixels), []
        widest = max(op.body.inputs, key=lambda x: x.channels).channels
        most = min(widest, MAX_UNROLL, MAX_WORD_BITS // max(x.bits for x in op.body.inputs))
        while budget:
            lanes = min(most, folds(8 * widest, budget))
            try:
                inner = _Search(op.body, budget, self.goal, f"{name}_", lanes).run() | {
                    name: Folding(lanes)
                }
                tried.append((wiring.scan_stage(node, op, name, inner), inner))
                if tried[-1][0].cycles <= self.budget:
                    break
            except TooSlowError as error:
                if tried:
                    break
                budget = 2 * error.cycles
            budget = budget * 3 // 4
        stage, inner = min(tried, key=lambda pair: pair[0].cycles)
        self.chosen |= inner
        return stage


def _useful(count: int, most: int) -> list[int]:
    """The lane counts that take fewer beats than any smaller one."""
    root = math.isqrt(count) + 1
    lanes = {folds(count, n) for n in range(1, root + 1)}
    lanes |= {folds(count, folds(count, n)) for n in range(1, root + 1)}
    return sorted(n for n in lanes if n <= most)
