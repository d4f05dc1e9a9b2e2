"""The second pass: modifiers and effects, as constraints on the shapes of the first."""

from __future__ import annotations

from dataclasses import dataclass, field

from dppl2pyro.check.builtin_rules import BuiltinUse, enforce
from dppl2pyro.check.flows import IMPURE, RANDOM, TOP, Mark, N, Need, P, Trail, is_constant
from dppl2pyro.check.marked import (
    ELEMENT,
    OUT,
    Arrow,
    Data,
    Layout,
    Marked,
    Types,
    held,
    positions,
)
from dppl2pyro.check.shape_pass import Shapes
from dppl2pyro.check.summaries import Extent, Summary, summarise
from dppl2pyro.diagnostics import Note
from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.annotations import constructor_parts, type_parts
from dppl2pyro.syntax.source import Span


@dataclass(eq=False)
class _Closure:
    """A function or block being checked, which collects the lowest modifier that it refers to."""

    capture: Mark
    outer: _Closure | None
    depth: int
    seen: set[t.Binder] = field(default_factory=set)


@dataclass(frozen=True)
class _Place:
    """Where an expression stands: what its effects and its references count towards."""

    effect: Mark
    closure: _Closure
    owner: str = ""  # the enclosing named function, for messages


@dataclass(eq=False)
class _Definition:
    """A generalised `let` or `recursive` group, with summaries for each layout in use."""

    statement: t.Let | t.Recursive
    place: _Place
    summaries: dict[tuple[Layout, ...], list[Summary]] = field(default_factory=dict)


@dataclass(eq=False)
class _Variable:
    depth: int
    type: Marked
    definition: _Definition | None = None
    index: int = 0
    lowest: Mark | None = None


class ModifierPass:
    def __init__(self, shapes: Shapes) -> None:
        self.shapes, self.types = shapes, Types(shapes)
        self.graph = self.types.graph
        self.effects: dict[t.Node, Mark] = {}  # of each function, declaration and main expression
        self.summaries: dict[t.Binder, Summary] = {}
        self.latest: t.Node | None = None
        self._main: t.Expr | None = None
        self._variables: dict[t.Binder, _Variable] = {}
        self.shape_only: list[Span] = []  # where a missed modifier is no error

    def run(self, program: t.Program) -> None:
        top = _Closure(self.graph.mark(), None, 0)
        for declaration in (*program.prelude, *program.declarations):
            effect = self.effects[declaration] = self.graph.mark()
            if declaration.span.source.dialect == "dppl":
                names = ", ".join(binder.name for binder in t.bound_by(declaration))
                self.graph.edge(effect, Need(IMPURE, "declaration", declaration.span, names))
            self._statement(declaration, _Place(effect, top))
        if program.main:
            self._main = program.main
            effect = self.effects[program] = self.graph.mark()
            self._check(program.main, _Place(effect, top))

    def is_random(self, node: t.Node) -> bool:
        return node in self.effects and self.effects[node].level == RANDOM

    def type_of(self, binder: t.Binder) -> Marked:
        return self._variables[binder].type

    def _fresh(self, node: t.Node) -> Marked:
        return self.types.fresh(self.shapes.of[node])

    def _passed(self, type: Marked, node: t.Node, steps: Trail = ()) -> Marked:
        result = self._fresh(node)
        self.types.flow(type, result, steps)
        return result

    def _joined(self, node: t.Node, types: list[Marked]) -> Marked:
        if all(type is TOP for type in types) and isinstance(self._fresh(node), Mark):
            return TOP
        result = self._fresh(node)
        for type in types:
            self.types.flow(type, result)
        return result

    def _part(self, type: Marked, key: object, node: t.Node) -> Marked:
        """A part of a data type; a fresh one where the first pass has reported an error."""
        return (
            type.parts[key] if isinstance(type, Data) and key in type.parts else self._fresh(node)
        )

    # Expressions

    def _check(self, node: t.Expr, place: _Place) -> Marked:
        self.latest = node
        match node:
            case t.Literal():
                return TOP
            case t.Var() if node.binder in self._variables:
                return self._variable(node, place)
            case t.App():
                return self._application(node, place)
            case t.Prim():
                return self._builtin(node, place, None).curried()
            case t.Lam():
                return self._function(node, place)
            case t.Block():
                return self._block(node, place)
            case t.Constructor() if isinstance(type := self._fresh(node), Arrow):
                step = Note(node.span, f"it is put into `{node.declaration.name}`")
                payload = self._part(type.result, node.declaration, node)
                self._enforce_payload(type.parameter, node.declaration)
                self.types.flow(type.parameter, payload, (step,))
                return type
            case t.Record():
                return Data({label: self._check(v, place) for label, v in node.fields.items()})
            case t.Project():
                return self._part(self._check(node.record, place), node.label, node)
            case t.Update():
                old = self._check(node.record, place)
                new = {label: self._check(value, place) for label, value in node.fields.items()}
                return Data({**old.parts, **new}) if isinstance(old, Data) else self._fresh(node)
            case t.Sequence() if node.items:
                items = [self._check(item, place) for item in node.items]
                return Data({ELEMENT: self._joined(node.items[0], items)})
            case t.If():
                self._check(node.condition, place)
                branches = [self._check(node.then, place), self._check(node.otherwise, place)]
                return self._joined(node, branches)
            case t.Logical():
                self._check(node.left, place)
                self._check(node.right, place)
                return TOP
            case t.Match():
                subject = self._check(node.subject, place)
                for arm in node.arms:
                    self._bind(arm.pattern, subject, place)
                return self._joined(node, [self._check(arm.body, place) for arm in node.arms])
        return self._fresh(node)

    def _variable(self, node: t.Var, place: _Place) -> Marked:
        variable, closure = self._variables[node.binder], place.closure
        while closure.outer and closure.depth > variable.depth and node.binder not in closure.seen:
            if variable.lowest is None:
                variable.lowest = self.types.lowest(variable.type)
            step = Note(node.span, f"a function captures `{node.binder.name}`")
            self.graph.edge(variable.lowest, closure.capture, (step,))
            closure.seen.add(node.binder)
            closure = closure.outer
        if variable.definition is None:
            return variable.type
        layouts = tuple([self.types.layout(shape) for shape in self.shapes.instances.get(node, [])])
        return self._summaries(variable.definition, layouts)[variable.index].instantiate(self.graph)

    def _inside(self, place: _Place, effect: Mark) -> _Place:
        closure = _Closure(self.graph.mark(), place.closure, place.closure.depth + 1)
        return _Place(effect, closure, place.owner)

    def _function(self, node: t.Lam, place: _Place) -> Arrow:
        inside = self._inside(place, self.graph.mark())
        self.effects.setdefault(node, inside.effect)
        parameter = self._fresh(node.parameter)
        if node.annotation:
            enforce(self.types, parameter, node.annotation, _name_of(node.parameter))
        self._bind(node.parameter, parameter, inside)
        result = self._check(node.body, inside)
        return Arrow(parameter, result, inside.effect, inside.closure.capture)

    def _block(self, node: t.Block, place: _Place) -> Marked:
        # Only an annotation can leave a block's result lower than all that it refers to.
        promotes = node is not self._main and any(map(_has_modifier, node.statements))
        inside = self._inside(place, place.effect) if promotes else place
        for statement in node.statements:
            self._statement(statement, inside)
        result = self._check(node.result, inside)
        return self.types.promoted(result, inside.closure.capture, ()) if promotes else result

    def _builtin(self, node: t.Prim, place: _Place, call: t.App | None) -> BuiltinUse:
        for label, value in node.method.fields.items() if node.method else ():
            if label in ("add", "smul", "ok"):
                self._for_shape_only(value, place, label)
                continue
            for mark in held(self._check(value, place)):
                self.graph.edge(mark, Need(N, "option", value.span, label))
        return BuiltinUse(self.types, node, place.owner, call)

    def _for_shape_only(self, node: t.Expr, place: _Place, name: str) -> None:
        """Check a function whose modifiers do not matter. It still must not be random."""
        self.shape_only.append(node.span)
        type = self._check(node, place)
        while isinstance(type, Arrow):
            self.graph.edge(type.effect, Need(IMPURE, "helper", node.span, name))
            type = type.result

    def _application(self, node: t.App, place: _Place) -> Marked:
        head, arguments = node.function, node.arguments
        name = head.span.quoted("this function")
        if isinstance(head, t.Prim):
            use = self._builtin(head, place, node)
            if len(arguments) == len(use.parameters) and not use.callbacks:
                for argument, parameter in zip(arguments, use.parameters):
                    self.types.flow(self._check(argument, place), parameter)
                self.graph.edge(use.effect, place.effect)
                return use.result
            type = use.curried()
        else:
            type = self._check(head, place)
        context: list[Marked] = [type]
        is_plain = isinstance(head, t.Prim | t.Constructor)  # nothing to tell about the way in
        for argument in arguments:
            context.append(self._check(argument, place))
            if not isinstance(type, Arrow):
                return self._fresh(node)
            steps: Trail = () if is_plain else (Note(argument.span, f"it is passed to {name}"),)
            if is_plain and isinstance(context[-1], Arrow) and not isinstance(argument, t.Lam):
                callback = argument.span.quoted("this function")
                steps = (Note(argument.span, f"it goes through {callback}, which {name} calls"),)
            self.types.flow(context[-1], type.parameter, steps)
            step = Note(head.span, f"that happens in this call of {name}")
            self.graph.edge(type.effect, place.effect, (step,))
            type = type.result
        step = Note(node.span, f"it comes back from {name}")
        return self.types.promoted(type, self.types.lowest(*context), (step,))

    # Patterns

    def _enforce_payload(self, payload: Marked, constructor: t.ConDecl) -> None:
        if parts := constructor_parts(constructor):
            enforce(self.types, payload, parts[0], constructor.name)

    def _bind(self, node: t.Pattern, type: Marked, place: _Place) -> None:
        found: dict[t.Binder, list[Marked]] = {}
        self._destructure(node, type, place, found)
        for binder, types in found.items():
            type = types[0] if len(types) == 1 else self._joined(binder, types)
            self._variables[binder] = _Variable(place.closure.depth, type)

    def _destructure(
        self, node: t.Pattern, type: Marked, place: _Place, found: dict[t.Binder, list[Marked]]
    ) -> None:
        parts: list[tuple[t.Pattern, Marked]] = []
        match node:
            case t.PVar():
                found.setdefault(node.binder, []).append(type)
            case t.PLiteral() if isinstance(type, Mark):
                self.graph.edge(type, Need(P, "compare", node.span, "", None, place.owner))
            case t.PRecord():
                parts = [(part, self._part(type, key, part)) for key, part in node.fields.items()]
            case t.PSequence():
                parts = [(p, self._part(type, ELEMENT, p)) for p in (*node.before, *node.after)]
                parts += [(node.rest, type)] if node.rest else []
            case t.PCon():
                step = Note(node.span, f"it is taken out of `{node.name}`")
                stored = self._part(type, node.declaration, node.payload)
                parts = [(node.payload, self._passed(stored, node.payload, (step,)))]
                if node.declaration:
                    self._enforce_payload(parts[0][1], node.declaration)
            case t.PAnd() | t.POr():
                parts = [(node.left, type), (node.right, type)]
            case t.PNot():
                parts = [(node.inner, type)]
        for part, part_type in parts:
            self._destructure(part, part_type, place, found)

    # Statements

    def _statement(self, node: t.Statement, place: _Place) -> None:
        match node:
            case t.Let() | t.Recursive() if node in self.shapes.generalised:
                definition = _Definition(node, place)
                layouts = tuple([self.types.layout(v) for v in self.shapes.generalised[node]])
                summaries = self._summaries(definition, layouts)
                for index, (binder, summary) in enumerate(zip(t.bound_by(node), summaries)):
                    depth = place.closure.depth
                    self._variables[binder] = _Variable(depth, summary.type, definition, index)
                    self.summaries.setdefault(binder, summary)
            case t.Let():
                self._bind(node.pattern, self._value(node, place), place)
            case t.Do():
                self._check(node.value, place)
            case t.Utest():
                self._check(node.left, place)
                self._check(node.right, place)
                if node.using:
                    self._for_shape_only(node.using, place, "using")

    def _value(self, node: t.Let, place: _Place) -> Marked:
        name = _name_of(node.pattern)
        if isinstance(node.value, t.Lam):
            place = _Place(place.effect, place.closure, name)
        type = self._check(node.value, place)
        if node.annotation:
            type = self._passed(type, node.pattern)
            enforce(self.types, type, node.annotation, name)
        elif name and not _is_function(type) and not all(map(is_constant, held(type))):
            step = Note(node.pattern.span, f"it goes into `{name}`")
            type = self._passed(type, node.pattern, (step,))
        return type

    def _summaries(self, definition: _Definition, layouts: tuple[Layout, ...]) -> list[Summary]:
        if layouts not in definition.summaries:
            variables = self.shapes.generalised[definition.statement]
            before = {v: self.types.chosen.get(v) for v in variables}
            self.types.chosen.update(zip(variables, layouts))
            definition.summaries[layouts] = self._define(definition.statement, definition.place)
            for variable, layout in before.items():
                if layout is None:
                    self.types.chosen.pop(variable, None)
                else:
                    self.types.chosen[variable] = layout
        return definition.summaries[layouts]

    def _define(self, node: t.Let | t.Recursive, place: _Place) -> list[Summary]:
        extent = Extent.from_here(self.graph)
        if isinstance(node, t.Let):
            type = self._value(node, place)
            if place.closure.outer and not _is_function(type):
                return [Summary(type, frozenset(), (), ())]
            return summarise(self.graph, extent, [self._passed(type, node.pattern)])
        binders = t.bound_by(node)
        outside = {binder: self._variables.get(binder) for binder in binders}
        types = [self._fresh(binder) for binder in binders]
        for binder, type in zip(binders, types):
            self._variables[binder] = _Variable(place.closure.depth, type)
        for let, type in zip(node.lets, types):
            self.types.flow(self._value(let, place), type)
        self._variables.update({binder: v for binder, v in outside.items() if v})
        interfaces = [self._passed(type, binder) for binder, type in zip(binders, types)]
        return summarise(self.graph, extent, interfaces)


def _name_of(pattern: t.Pattern) -> str:
    return pattern.binder.name if isinstance(pattern, t.PVar) else ""


def _is_function(type: Marked) -> bool:
    """Whether anything flows into a value of this type: it is, or holds, a function."""
    return isinstance(type, Arrow) or any(way != OUT for _, way in positions(type))


def _has_modifier(statement: t.Statement) -> bool:
    annotation = statement.annotation if isinstance(statement, t.Let) else None
    return annotation is not None and any(
        isinstance(part, t.TFloat) and part.modifier in ("A", "P")
        for part in type_parts(annotation)
    )
