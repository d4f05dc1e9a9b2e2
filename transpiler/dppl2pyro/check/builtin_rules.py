"""The marked types of built-ins and of annotations."""

from dppl2pyro.builtins import Does
from dppl2pyro.check.flows import IMPURE, LEVELS, PURE, RANDOM, TOP, A, Mark, N, Need, Origin, P
from dppl2pyro.check.marked import ELEMENT, Arrow, Cell, Data, Marked, Types, held, rebuilt
from dppl2pyro.diagnostics import Note
from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.annotations import constructor_parts, table_type
from dppl2pyro.syntax.source import Span

_DIFFERENTIATE = {"diffA": A, "diffP": P, "diff": P}


def enforce(types: Types, type: Marked, annotation: t.Type, name: str) -> None:
    """Pin the marks of a fresh type to the modifiers and effects that are written for it."""
    graph, span = types.graph, annotation.span
    match annotation, type:
        case t.TAll(), _:
            enforce(types, type, annotation.body, name)
        case t.TFloat(modifier=modifier), Mark() if modifier:
            graph.source(type, LEVELS[modifier], Origin("annotation", span, name))
            graph.edge(type, Need(LEVELS[modifier], "annotation", span, name))
        case t.TArrow(), Arrow():
            enforce(types, type.parameter, annotation.parameter, name)
            enforce(types, type.result, annotation.result, name)
            if annotation.effect == "Rnd":
                graph.source(type.effect, RANDOM, Origin("random", span, ""))
            elif annotation.effect == "Det":
                graph.edge(type.effect, Need(IMPURE, "arrow", span, name))
        case t.TRecord(), Data():
            for label in sorted(annotation.fields.keys() & type.parts.keys()):
                enforce(types, type.parts[label], annotation.fields[label], name)
        case t.TName(arguments=[argument]), Cell():
            enforce(types, type.content, argument, name)
        case t.TName(arguments=[argument]), Data() if ELEMENT in type.parts:
            enforce(types, type.parts[ELEMENT], argument, name)
        case t.TName(declaration=t.TypeDecl()), Data() if annotation.arguments:
            _enforce_arguments(types, type, annotation, name, set())


def _enforce_arguments(
    types: Types, variant: Data, written: t.TName, name: str, seen: set[Data]
) -> None:
    """`Option FloatN`: follow each type parameter to its places in the payloads."""

    def follow(type: Marked, declared: t.Type, given: dict[str, t.Type]) -> None:
        match declared, type:
            case t.TVar(), _ if declared.name in given:
                enforce(types, type, given[declared.name], name)
            case t.TArrow(), Arrow():
                follow(type.parameter, declared.parameter, given)
                follow(type.result, declared.result, given)
            case t.TRecord(), Data():
                for label, part in declared.fields.items():
                    follow(type.parts[label], part, given)
            case t.TName(declaration=None, arguments=[argument]), Cell():
                follow(type.content, argument, given)
            case t.TName(declaration=None, arguments=[argument]), Data():
                follow(type.parts[ELEMENT], argument, given)
            case t.TName(), Data():
                inner = tuple(given.get(getattr(a, "name", ""), a) for a in declared.arguments)
                _enforce_arguments(types, type, t.TName(written.span, "", inner), name, seen)

    if variant in seen:
        return
    seen.add(variant)
    for constructor, payload in variant.parts.items():
        if isinstance(constructor, t.ConDecl) and (parts := constructor_parts(constructor)):
            names = [getattr(variable, "name", "") for variable in parts[1].arguments]
            follow(payload, parts[0], dict(zip(names, written.arguments)))


class BuiltinUse:
    """One use of a built-in: the types of its parameters and result, and its effect."""

    def __init__(self, types: Types, node: t.Prim, owner: str, call: t.App | None) -> None:
        self.types, self.graph, self.node = types, types.graph, node
        self.builtin, self.owner, self.call = node.builtin, owner, call
        self.name = node.span.text.strip("() \t\n")
        self.effect: Mark = self.graph.mark()
        self.callbacks: list[Arrow] = []
        self.parameters: list[Marked] = []
        self._variables: dict[str, Marked] = {}
        self._floats: list[Mark] = []
        self._places: list[int] = []  # of the arguments that hold the callbacks
        written = table_type(self.builtin.type)
        for _ in range(self.builtin.arity):
            assert isinstance(written, t.TArrow)
            self.parameters.append(self._part(written.parameter, is_result=False))
            written = written.result
        self.result = self._part(written, is_result=True)
        self._add_rules()

    def curried(self) -> Marked:
        type, effect = self.result, self.effect
        for count in reversed(range(len(self.parameters))):
            capture = self.types.lowest(*self.parameters[:count])
            type, effect = Arrow(self.parameters[count], type, effect, capture), TOP
        return type

    def _need(self, level: int, kind: str, index: int | None = None) -> Need:
        index = len(self.parameters) if index is None else index
        subject: Span | None = None
        if self.call and index < len(self.call.arguments):
            subject = self.call.arguments[index].span
        return Need(level, kind, self.node.span, self.name, subject, self.owner)

    def _require(self, type: Marked, need: Need) -> None:
        for mark in held(type):
            self.graph.edge(mark, need)

    def _part(self, written: t.Type, is_result: bool) -> Marked:
        match written:
            case t.TVar(name=name):
                if name not in self._variables:
                    shape = self.types.shapes.table_variables[self.node][name]
                    self._variables[name] = self.types.fresh(shape)
                if name == "eq" and isinstance(self._variables[name], Mark):  # not a string
                    return self._float("P")
                if name == "num" and not is_result:  # each operand has a mark of its own
                    return self._float("P" if self.builtin.rule in ("compare", "order") else "A")
                return self.graph.lowest(self._floats) if name == "num" else self._variables[name]
            case t.TFloat(modifier="N") if is_result:
                return TOP
            case t.TFloat():
                return (
                    self.graph.lowest(self._floats) if is_result else self._float(written.modifier)
                )
            case t.TRecord():
                return Data({k: self._part(v, is_result) for k, v in written.fields.items()})
            case t.TName(declaration=t.TypeDecl() as option, arguments=[argument]):
                some = self.types.shapes.constructors[option][0]
                return Data({some: self._part(argument, is_result)})
            case t.TName(arguments=[argument]):
                content = self._part(argument, is_result)
                return Cell(content) if written.name == "Ref" else Data({ELEMENT: content})
            case t.TArrow() if is_result:  # a Wiener path
                return Arrow(self._float("N"), TOP, TOP, TOP)
            case t.TArrow():
                parameter = self._part(written.parameter, is_result)
                result = self._part(written.result, is_result)
                self.callbacks.append(
                    Arrow(parameter, result, self.graph.mark(), self.graph.mark())
                )
                self._places.append(len(self.parameters))
                return self.callbacks[-1]
        return TOP

    def _float(self, modifier: str) -> Mark:
        mark = self.graph.mark()
        self._floats.append(mark)
        if modifier in ("P", "N"):
            kind = self.builtin.rule
            is_end = kind == "ode" and self.builtin.name not in ("solveUntil", "odeJumps")
            if not is_end and kind not in ("compare", "distribution", "wiener", "factor"):
                kind = "kink" if modifier == "P" else "constant"
            self.graph.edge(mark, self._need(LEVELS[modifier], kind))
        return mark

    def _add_rules(self) -> None:
        rule, does, span = self.builtin.rule, self.builtin.does, self.node.span
        for callback, place in zip(self.callbacks, self._places):
            if rule in ("ode", "root", "order", *_DIFFERENTIATE):
                self.graph.edge(callback.effect, self._need(PURE, "pure", place))
            elif rule != "infer":
                self.graph.edge(callback.effect, self.effect)
        if Does.RANDOM in does:
            self.graph.source(self.effect, RANDOM, Origin("random", span, self.name))
        elif Does.STATE in does:
            kind = "infer" if rule == "infer" else "state"
            self.graph.source(self.effect, IMPURE, Origin(kind, span, self.name))
        if rule in ("observe", "density"):
            self._require(self._variables["a"], self._need(N, "observe", int(rule == "density")))
        elif rule == "score":
            self._require(self._variables["a"], self._need(P, "kink", 1))
            self.result = self.types.lowest(self._variables["a"])
        elif rule == "keys":
            self._require(self._variables["b"], self._need(P, "kink", 0))
        elif rule == "expectation":
            self.types.flow(self._variables["a"], self.result)
        elif self.builtin.name in ("solveUntil", "odeJumps"):
            self._mix(self._floats, [*self._floats, *held(self._variables["nest"])], "time")
        elif rule == "ode":
            self._solve()
        elif rule == "table":
            self.result = rebuilt(self.result, lambda _: self.graph.mark(), True)
            self.types.flow(self._variables["nest"], self.result)
            self._mix(self._floats, held(self.result), "time")
        elif rule == "root":
            self._root()
        elif rule in _DIFFERENTIATE:
            self._differentiate(_DIFFERENTIATE[rule])

    def _like(self, index: int) -> Marked:
        """Give a parameter marks of its own, where the table shares them with the callback."""
        self.parameters[index] = rebuilt(self.parameters[index], lambda _: self.graph.mark(), True)
        return self.parameters[index]

    def _differentiate(self, level: int) -> None:
        function, point = self.callbacks[0], self._like(1)
        for mark in held(function.parameter):
            self.graph.source(mark, level, Origin("diff", self.node.span, self.name))
        self.types.flow(point, function.parameter)
        if self.builtin.rule == "diffP":
            self._require(point, self._need(P, "point", 1))
        self.result = rebuilt(function.result, lambda _: self.graph.mark(), True)
        self.types.flow(function.result, self.result)
        if len(self.parameters) == 3:  # the result is computed from the direction too
            direction = self.types.lowest(self._like(2))
            step = Note(self.node.span, f"it is the direction of `{self.name}`")
            for mark in held(self.result):
                self.graph.edge(direction, mark, (step,))

    def _solve(self) -> None:
        """The state is computed from the initial value, the slope, and both ends of time."""
        state, end = self._variables["nest"], self.types.lowest(self.parameters[2])
        times, start = [end], self._like(1)
        if self.builtin.name == "solveode":
            self.result = state
        if self.node in self.types.shapes.from_start_time and isinstance(start, Data):
            times.append(self.types.lowest(start.parts["0"]))
            may_stop = self.node.method is not None and "ok" in self.node.method.kind.fields
            reached = self.graph.lowest(times) if may_stop else end
            start, self.result = start.parts["1"], Data({"0": reached, "1": state})
        self.types.flow(start, state)
        self._mix(times, [self._floats[0], *held(state)], "time")

    def _root(self) -> None:
        """Each number of a root depends on all equations, and its function is called at it."""
        function = self.callbacks[0]
        unknowns, equations = held(function.parameter), held(function.result)
        if self.builtin.name == "solveRoot":  # Newton's method differentiates the function
            self._require(function.result, self._need(P, "kink", 0))
            for mark in unknowns:
                self.graph.source(mark, P, Origin("diff", self.node.span, self.name))
        self._mix(equations, unknowns, "value")

    def _mix(self, sources: list[Mark], targets: list[Mark], what: str) -> None:
        step = (Note(self.node.span, f"the solution of `{self.name}` depends on this {what}"),)
        lowest = self.graph.lowest(sources)
        for mark in targets:
            self.graph.edge(lowest, mark, step)
