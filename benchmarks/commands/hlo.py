"""What one trip of a loop launches on a GPU, read from the text of an optimised program."""

import math
import re
from collections import Counter
from typing import NamedTuple

FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)\}", re.MULTILINE)
INSTRUCTION = re.compile(r"^  (?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*?)\)(.*)", re.MULTILINE)
NAME = re.compile(r"%([\w.-]+)")


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    operands: str
    attributes: str

    @property
    def size(self):
        """The elements of its largest output."""
        shapes = re.findall(r"\[([\d,]+)\]", self.shape)
        return max((math.prod(map(int, shape.split(","))) for shape in shapes), default=1)

    @property
    def trips(self):
        """A loop's count, if the compiler knows it."""
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return known and int(known[1])


class Program:
    def __init__(self, text):
        self.computations = {}
        for entry, name, body in COMPUTATION.findall(text):
            self.computations[name] = [Instruction(*parts) for parts in INSTRUCTION.findall(body)]
            if entry:
                self.entry = name

    def callees(self, instruction):
        """For a loop, its condition and then its body."""
        return [name for name in NAME.findall(instruction.attributes) if name in self.computations]

    def within(self, names):
        """Every instruction under these computations, each before those that it calls."""
        for name in names:
            for instruction in self.computations[name]:
                yield instruction
                yield from self.within(self.callees(instruction))

    def loop_that_tests(self, limit):
        """The innermost loop that holds this constant, or else the loop that holds the most."""
        inside = lambda loop: list(self.within(self.callees(loop)))
        loops = [i for i in self.within([self.entry]) if i.opcode == "while" and not i.trips]
        is_limit = lambda i: i.opcode == "constant" and i.operands == str(limit)
        outermost = max(loops, key=lambda loop: len(inside(loop)))
        nested = [loop for loop in loops if loop in inside(outermost)]
        testing = [loop for loop in nested if any(map(is_limit, inside(loop)))]
        return min(testing, key=lambda loop: len(inside(loop)), default=outermost)

    def trip(self, loop, n, choose):
        """A Counter of what one trip launches. An inner loop of unknown count makes one trip too.

        A pass reads or writes at least n / 2 elements. `choose` picks a conditional's branch.
        """
        counts = Counter(waits=1)
        for name in self.callees(loop):
            counts += self._launches(name, n, choose)
        return counts

    def _launches(self, name, n, choose):
        counts, sizes = Counter(), {i.name: i.size for i in self.computations[name]}
        for i in self.computations[name]:
            parts = []
            if i.opcode in ("while", "conditional", "call"):
                parts = [self._launches(callee, n, choose) for callee in self.callees(i)]
            if i.opcode == "while" and i.trips:
                counts += Counter({key: i.trips * value for key, value in parts[1].items()})
            elif i.opcode == "while":  # tested once to enter, and once to leave
                counts += Counter(waits=2) + parts[0] + parts[1] + parts[0]
            elif parts:
                counts += choose(parts, key=lambda part: part["operations"])
                counts["conditionals"] += i.opcode == "conditional"
            elif i.opcode not in FREE and not i.opcode.endswith("-done"):
                largest = max([i.size, *(sizes[o] for o in NAME.findall(i.operands))])
                counts["operations"] += 1
                counts["scalar copies"] += i.opcode == "copy" and i.size == 1
                counts["passes"] += largest >= n / 2
        return counts
