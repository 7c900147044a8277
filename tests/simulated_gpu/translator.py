"""A module of PTX as C: its declarations, its functions, and their operands."""

import re

from .instructions import Instruction, bits, c_type, identifier, split

_SPECIAL = {
    f"%{name}.{axis}": f"{name.upper()}[{i}]"
    for name in ("tid", "ntid", "ctaid", "nctaid")
    for i, axis in enumerate("xyz")
} | {"%laneid": "(TID[0] % 32)", "WARP_SZ": "32"}
_DECLARATION = re.compile(
    r"\.(?P<space>param|local|shared|global|const)\s+(?:\.align\s+(?P<alignment>\d+)\s+)?"
    r"\.(?P<kind>[usbf]\d+)\s+(?:\.ptr\s+)?(?:\.global\s+)?(?:\.align\s+\d+\s+)?"
    r"(?P<name>[\w$]+)(?:\[(?P<count>\d*)\])?(?:\s*=\s*(?P<value>.*))?$"
)
_HEAD = re.compile(
    r"\s*(?:\.\w+\s+)*?\.(?P<kind>entry|func)\s*(?:\((?P<results>[^)]*)\)\s*)?"
    r"(?P<name>[\w$]+)\s*(?:\((?P<parameters>[^)]*)\))?[^;{]*(?P<end>[;{])"
)
_TOKEN = re.compile(r"\s*(?:(?P<brace>[{}])|(?P<label>[\w$]+):|(?P<statement>[^;]+);)")
_ADDRESS = re.compile(r"\[\s*([^+\]]+?)\s*(?:\+\s*(-?\w+))?\]")
_JUMP = re.compile(r"(@\S+ )?(bra|ret|exit)")
_DYNAMIC_SHARED = 1 << 17  # the offset of the shared memory whose size comes with a launch


def translated(text):
    text = re.sub(r"//.*", "", text)
    text = re.sub(r"^\s*\.(version|target|address_size|loc|file)\b.*", "", text, flags=re.M)
    return "\n".join(['#include "runtime.h"', *Translator().module(text.rstrip())])


class Translator:
    def __init__(self):
        self._widths, self._shared, self._shared_bytes = {}, {}, 0

    # Operands

    def _width(self, operand):
        """Of a register, which may be one of a numbered range."""
        return self._widths.get(operand) or self._widths.get(operand.rstrip("0123456789"))

    def value(self, operand, kind):
        own = c_type(kind)
        if operand[0] == "!":
            return f"(!{self.value(operand[1:], kind)})"
        if operand in _SPECIAL:
            return f"(({own}){_SPECIAL[operand]})"
        if self._width(operand):
            return f"{identifier(operand)}.{own}"
        if re.match(r"0[fFdD][0-9A-Fa-f]{8}", operand):  # a float's bits
            written = "f32" if operand[1] in "fF" else "f64"
            return (
                f"(({own})((Register){{0x{operand[2:]}ull}}).{written if kind[0] == 'f' else own})"
            )
        if not re.match(r"-?\d", operand):
            return f"(({own})(u64){self._shared.get(operand) or identifier(operand)})"
        number = operand.rstrip("U")
        if kind == "pred":
            return f"({number} != 0)"
        if "." in number:
            return f"(({own}){number})"
        return f"((Register){{{number}ull}}).{own}" if kind[0] == "f" else f"(({own}){number}ull)"

    def address(self, operand):
        base, offset = _ADDRESS.match(operand).groups("0")
        if self._width(base) == 32:
            return f"(u64)(u32)({self.value(base, 'u32')} + {offset})"
        return f"({self.value(base, 'u64')} + {offset}ll)"

    # Statements

    def _declaration(self, statement):
        space, alignment, kind, name, count, value = _DECLARATION.search(statement).groups()
        size = int(count or 1) * bits(kind) // 8
        if space == "shared":
            self._shared[name] = (
                f"(SHARED + {_DYNAMIC_SHARED if count == '' else self._shared_bytes})"
            )
            self._shared_bytes += -(-size // 16) * 16
            return ""
        if space in ("param", "local"):
            return f"char {identifier(name)}[{size}] __attribute__((aligned(16)));"
        is_plain = value and not re.search("generic|0d|0f", value)
        start = f" = {{{value.strip('{}')}}}" if is_plain else ""
        aligned = f"__attribute__((aligned({alignment or 1})))"
        return f"static {c_type(kind)} {identifier(name)}[{count or 1}] {aligned}{start};"

    def _registers(self, statement):
        kind, names = re.match(r"\.reg ?\.(\w+) (.*)", statement).groups()
        for name in split(names):
            stem, _, count = name.rstrip(">").partition("<")
            self._widths[stem] = 1 if kind == "pred" else int(kind[1:])
            own = (
                [identifier(stem) + str(i) for i in range(int(count))]
                if count
                else [identifier(stem)]
            )
            yield f"Register {', '.join(own)};"

    def _instruction(self, statement):
        guard = ""
        if statement[0] == "@":
            predicate, statement = statement[1:].split(" ", 1)
            guard = f"if ({self.value(predicate, 'pred')}) "
        name, _, operands = statement.partition(" ")
        try:
            return guard + Instruction(self, name, split(operands)).in_c()
        except KeyError:  # which is a fault only if it is reached
            return f'{guard}fault("the instruction {name} is unknown");'

    def _body(self, text):
        yield "u32 carry = 0;"
        steps = 0  # since they were last counted
        for token in _TOKEN.finditer(text):
            statement = " ".join((token["statement"] or "").split())
            steps += bool(statement) and statement[0] != "."
            if steps and (token["label"] or _JUMP.match(statement)):
                yield f"STEPS += {steps};"
                steps = 0
            if not statement:
                yield token["brace"] or f"{identifier(token['label'])}:;"
            elif statement.startswith(".reg"):
                yield from self._registers(statement)
            elif statement[0] != ".":
                yield self._instruction(statement)
            elif not statement.startswith(".pragma"):
                yield self._declaration(statement)

    def module(self, text):
        place = 0
        while place < len(text):
            if not (head := _HEAD.match(text, place)):
                end = text.index(";", place)
                yield self._declaration(" ".join(text[place:end].split()))
                place = end + 1
                continue
            declared = split(head["results"] or "") + split(head["parameters"] or "")
            names = [
                identifier(_DECLARATION.search(" ".join(own.split()))["name"]) for own in declared
            ]
            name, place, is_entry = identifier(head["name"]), head.end(), head["kind"] == "entry"
            if is_entry:
                yield f"void {name}(void **arguments)"
            else:
                yield f"static void {name}({', '.join(f'char *{own}' for own in names)})"
            yield head["end"]
            if head["end"] == "{":
                end = _closing_brace(text, place)
                if is_entry:
                    yield from (f"char *{own} = arguments[{i}];" for i, own in enumerate(names))
                yield from self._body(text[place:end])
                yield "}"
                place = end + 1


def _closing_brace(text, place):
    depth = 1
    for brace in re.compile("[{}]").finditer(text, place):
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            return brace.start()
    raise ValueError("a function does not end")
