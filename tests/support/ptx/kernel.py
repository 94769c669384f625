"""Parses a kernel's PTX and runs it, for many threads at once."""

import collections
import functools
import re
from typing import NamedTuple

import networkx
import numpy as np

from support.ptx.instructions import TYPES, meaning

_THREADS_AT_ONCE = 1 << 14  # bounds the memory that their registers take
_PARAMETER_SPACING = 1 << 20  # parameter n is at this address times n
_STATEMENT = re.compile(r"(?:(\$\w+):|(?:@(!?%\w+)\s+)?([a-z][\w.]*)([^;]*);)")


class Instruction(NamedTuple):
    guard: str  # the predicate of the threads that run it, or "" for all
    opcode: str
    operands: list[str]  # an address in brackets is one of them; a vector's registers are one each
    packs: bool  # whether its last operands are a vector


class Kernel:
    def __init__(self, text):
        head, body = re.sub(r"//.*|\.pragma.*", "", text).split("{", 1)
        declared = re.findall(r"\.param\s.*?\.[bu](\d+)\s.*?(\w+_param_\d+)(?:\[(\d+)\])?", head)
        self.parameter_sizes = [int(bits) // 8 * int(count or 1) for bits, _, count in declared]
        self.addresses = {name: index * _PARAMETER_SPACING for index, (_, name, _) in enumerate(declared)}
        self.most_threads = int(re.search(r"\.maxntid (\d+)", head)[1])
        self.register_types = {name: TYPES[kind] for kind, name in re.findall(r"\.reg\s+\.(\w+)\s+([%\w]+)", body)}
        self._split_into_blocks(re.sub(r"\.reg[^;]*;", "", body))

    def _split_into_blocks(self, body):
        """Orders the basic blocks so that threads which have parted wait for each other where their ways meet."""
        self.blocks, self.labels = [[]], {}
        for label, guard, opcode, rest in _STATEMENT.findall(body):
            if label:
                self.blocks.append([])
                self.labels[label] = len(self.blocks) - 1
                continue
            operands = re.findall(r"\[.*?\]|[^\s,{}]+", rest)
            self.blocks[-1].append(Instruction(guard, opcode.removesuffix(".uni"), operands, rest.endswith("}")))
            if opcode.startswith(("bra", "ret")):
                self.blocks.append([])
        graph = networkx.DiGraph()
        for index, block in enumerate(self.blocks):
            last = block[-1] if block else Instruction("", "", [], False)
            if last.guard or last.opcode not in ("bra", "ret"):
                graph.add_edge(index, index + 1)
            if last.opcode == "bra":
                graph.add_edge(index, self.labels[last.operands[0]])
        self.urgency = {block: rank for rank, block in enumerate(networkx.dfs_postorder_nodes(graph, 0))}

    def launch(self, blocks, grid_size, block_size, parameters, memory):
        """Runs the thread blocks in the range `blocks`, and returns how often each opcode was executed."""
        assert grid_size > 0 and 0 < block_size <= self.most_threads
        numbers = np.arange(blocks.start * block_size, blocks.stop * block_size, dtype="u4")
        executed = collections.Counter()
        for first in range(0, len(numbers), _THREADS_AT_ONCE):
            threads = _Threads(self, numbers[first : first + _THREADS_AT_ONCE], parameters, memory)
            special = {"%tid.x": threads.numbers % block_size, "%ctaid.x": threads.numbers // block_size}
            threads.registers |= special | {"%nctaid.x": np.full_like(threads.numbers, grid_size)}
            with np.errstate(all="ignore"):
                executed += threads.run()
        return executed


def _as(value, kind):
    """Reinterprets a value in another type. It is cut to that width, or extended as its own type says."""
    if value.dtype.itemsize != kind.itemsize:
        value = value.astype(f"u{kind.itemsize}")
    return value.view(kind)


@functools.cache
def _literal(word, kind):
    number = int(word[2:], 16) if word[:2] in ("0f", "0d") else int(word.rstrip("U"), 0)
    return np.array([number != 0]) if kind.kind == "b" else _as(np.array([number % 2**64], dtype="u8"), kind)


_meaning = functools.cache(meaning)


class _Threads:
    """Threads of one launch. A register is an array over them, and `active` indexes those at the same instruction."""

    def __init__(self, kernel, numbers, parameters, memory):
        self.kernel, self.numbers, self.parameters, self.memory = kernel, numbers, parameters, memory
        self.registers = {}

    def run(self):
        kernel, waiting, executed = self.kernel, {0: [np.arange(len(self.numbers))]}, collections.Counter()
        while waiting:
            index = max(waiting, key=kernel.urgency.get)
            active = np.concatenate(waiting.pop(index))
            onward = {index + 1: active}
            for instruction in kernel.blocks[index]:
                chosen, others = self._partition(active, instruction.guard)
                if instruction.opcode in ("bra", "ret"):
                    onward = {index + 1: others}
                    if instruction.operands and len(chosen):
                        waiting.setdefault(kernel.labels[instruction.operands[0]], []).append(chosen)
                elif len(chosen):
                    executed[instruction.opcode] += len(chosen)
                    self._execute(instruction, slice(None) if len(chosen) == len(self.numbers) else chosen)
            if len(onward[index + 1]):
                waiting.setdefault(index + 1, []).append(onward[index + 1])
        return executed

    def _partition(self, active, guard):
        if not guard:
            return active, active[:0]
        holds = self._register(guard.lstrip("!"))[active] != guard.startswith("!")
        return active[holds], active[~holds]

    def _register(self, name):
        if name not in self.registers:  # garbage, until it is written
            kind = self.kernel.register_types[name.rstrip("0123456789")]
            self.registers[name] = np.full(len(self.numbers), _literal("0xDEADBEEFDEADBEEF", kind)[0])
        return self.registers[name]

    def _read(self, word, kind, active):
        if word[0] in "-0123456789" or word in self.kernel.addresses:
            return _literal(str(self.kernel.addresses.get(word, word)), kind)
        return _as(self._register(word)[active], kind)

    def _write(self, name, value, active):
        register = self._register(name)
        register[active] = _as(value, register.dtype)

    def _execute(self, instruction, active):
        opcode, operands = instruction.opcode, instruction.operands
        if opcode.startswith(("ld.", "st.")):
            self._access(opcode, operands, active)
        elif opcode.startswith("mov.") and len(operands) == 3:
            self._move_halves(instruction, active)
        else:
            function, kinds = _meaning(opcode)
            sources = (self._read(word, kind, active) for word, kind in zip(operands[1:], kinds, strict=False))
            self._write(operands[0], function(*sources), active)

    def _move_halves(self, instruction, active):
        whole = TYPES[instruction.opcode.removeprefix("mov.")]
        half, bits = np.dtype(f"u{whole.itemsize // 2}"), 4 * whole.itemsize
        if instruction.packs:
            lower, upper = (self._read(word, half, active).astype(whole) for word in instruction.operands[1:])
            self._write(instruction.operands[0], upper << bits | lower, active)
        else:
            value = self._read(instruction.operands[2], whole, active)
            for name, part in zip(instruction.operands, (value, value >> bits), strict=False):
                self._write(name, part.astype(half), active)

    def _access(self, opcode, operands, active):
        action, space, *modifiers, type_name = opcode.split(".")
        assert space in ("param", "global") and set(modifiers) <= {"v2", "v4", "nc"}, opcode
        place, names = (operands[-1], operands[:-1]) if action == "ld" else (operands[0], operands[1:])
        base, _, offset = place.strip("[]").partition("+")
        addresses, kind = self._read(base, TYPES["s64"], active) + int(offset or 0), TYPES[type_name]
        size, threads = len(names) * kind.itemsize, self.numbers[active]
        if action == "st":
            columns = [np.broadcast_to(self._read(name, kind, active), threads.shape) for name in names]
            self.memory.store(addresses, np.stack(columns, axis=1).view("u1"), threads)
            return
        rows = self._load_parameter(addresses, size) if space == "param" else self.memory.load(addresses, size, threads)
        for name, column in zip(names, rows.view(kind).T, strict=True):
            self._write(name, column, active)

    def _load_parameter(self, addresses, size):
        index, offsets = int(addresses[0]) // _PARAMETER_SPACING, addresses % _PARAMETER_SPACING
        assert not (offsets % size).any(), "a misaligned load of a parameter"
        return self.parameters[index][offsets[:, None] + np.arange(size)]
