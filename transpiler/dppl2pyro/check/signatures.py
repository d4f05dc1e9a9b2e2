"""Inferred types as a user would write them, each parameter as low as the function allows."""

from collections import Counter
from itertools import count
from string import ascii_lowercase

from dppl2pyro.check import shapes as s
from dppl2pyro.check.flows import RANDOM, A, Mark, N, Need
from dppl2pyro.check.marked import ELEMENT, Arrow, Cell, Data, Marked
from dppl2pyro.check.summaries import Summary
from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.annotations import constructor_parts


def signature(shape: s.Shape, summary: Summary, generalised: tuple[s.Unknown, ...]) -> str:
    printer = _Printer(summary, generalised)
    printer.uses.update(s.walk(shape))
    floats = [
        p
        for p in printer.uses
        if s.head_of(p) == "Float" or isinstance(p, s.Unknown) and (p.numeric or p.nest)
    ]
    printer.marks_numbers = len(floats) > 1
    text = printer.show(shape, summary.type)
    return f"{text} (or with Int)" if printer.has_numbers and len(floats) == 1 else text


class _Printer:
    def __init__(self, summary: Summary, generalised: tuple[s.Unknown, ...]) -> None:
        self.summary, self.generalised = summary, generalised
        self.has_numbers = self.marks_numbers = False
        self.uses: Counter[s.Shape] = Counter()
        self._letters: dict[s.Unknown, str] = {}
        self._unused = (f"{c}{n or ''}" for n in count() for c in ascii_lowercase)
        self._levels = dict.fromkeys(summary.inputs, A)
        self._effects = dict.fromkeys(summary.inputs, N)  # given functions count as deterministic
        for target, clause in sorted(summary.rules, key=lambda rule: len(rule[1].premises)):
            if isinstance(target, Need):
                levels = [self._levels.get(mark, mark.level) for mark in clause.premises]
                if max(clause.floor, *levels) < target.level:
                    self._levels[clause.main] = target.level
        self._clauses: dict[Mark | Need, list] = {}
        for target, clause in summary.rules:
            self._clauses.setdefault(target, []).append(clause)

    def _level(self, mark: Mark, given: dict[Mark, int]) -> int:
        bounds = [
            max(clause.floor, *(given.get(premise, premise.level) for premise in clause.premises))
            for clause in self._clauses.get(mark, [])
        ]
        return given[mark] if mark in given else min([mark.level, *bounds])

    def _float(self, type: Marked | None) -> str:
        return (
            f"Float{'APN'[self._level(type, self._levels)]}" if isinstance(type, Mark) else "Float"
        )

    def show(self, shape: s.Shape, type: Marked | None) -> str:
        shape, head = s.follow(shape), s.head_of(shape)
        parts = type.parts if isinstance(type, Data) else {}
        if fields := s.fields_of(shape):
            shown = {label: self.show(part, parts.get(label)) for label, part in fields.items()}
            return s.show_record(shown, is_open=head is None)
        if isinstance(shape, s.Unknown):
            return self._unknown(shape, type)
        if head == "->" and isinstance(type, Arrow):
            parameter = s.bracketed(self.show(shape.parts[0], type.parameter), "->")
            result = self.show(shape.parts[1], type.result)
            if self._level(type.effect, self._effects) == RANDOM:
                result = f"Rnd {s.bracketed(result)}"
            return f"{parameter} -> {result}"
        if isinstance(head, t.TypeDecl):
            shown_parts = [
                self.show(part, _argument(parts, index)) for index, part in enumerate(shape.parts)
            ]
            return s.show_applied(head.name, shown_parts)
        if isinstance(head, str) and head != "->" and shape.parts:
            content = type.content if isinstance(type, Cell) else parts.get(ELEMENT)
            return s.show_applied(head, [self.show(shape.parts[0], content)])
        return self._float(type) if head == "Float" else s.show(shape)

    def _unknown(self, shape: s.Unknown, type: Marked | None) -> str:
        if shape.numeric and shape not in self.generalised:
            return "Int"
        if shape.numeric or shape.nest:
            self.has_numbers |= shape.numeric
            return self._float(type) + "|Int" * (shape.numeric and self.marks_numbers)
        if shape.equatable:
            return f"{self._float(type)}|Int|Bool|Char|String"
        if self.uses[shape] == 1:
            return "_"
        if shape not in self._letters:
            self._letters[shape] = next(self._unused)
        return self._letters[shape]


def _argument(payloads: dict[t.ConDecl, Marked], index: int) -> Marked | None:
    """The marks of a variant's type argument, where some constructor holds exactly that."""
    for constructor, payload in payloads.items():
        match constructor_parts(constructor):
            case t.TVar(name=name), result if getattr(result.arguments[index], "name", "") == name:
                return payload
    return None
