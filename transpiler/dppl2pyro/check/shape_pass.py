"""The first pass: Hindley-Milner inference of shapes, with let-polymorphism and open records."""

from dataclasses import dataclass, field, replace

from dppl2pyro import limits
from dppl2pyro.check import mismatches
from dppl2pyro.check.shapes import (
    BOOL,
    CHAR,
    FLOAT,
    INT,
    Known,
    Shape,
    Unknown,
    arrow,
    fields_of,
    follow,
    from_written,
    head_of,
    parts_of,
    record,
    sequence,
    walk,
)
from dppl2pyro.check.unify import (
    Mismatch,
    Scheme,
    TooLarge,
    can_unify,
    generalise,
    instantiate,
    keep_at,
    unify,
)
from dppl2pyro.diagnostics import Diagnostic, Note, error_at
from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.annotations import constructor_parts, table_type

_LITERALS = {bool: BOOL, int: INT, float: FLOAT, str: CHAR}


@dataclass
class Shapes:
    """What the first pass knows. `of` covers expressions, patterns and binders."""

    of: dict[t.Node, Shape] = field(default_factory=dict)
    generalised: dict[t.Statement, tuple[Unknown, ...]] = field(default_factory=dict)
    instances: dict[t.Var, list[Shape]] = field(default_factory=dict)
    table_variables: dict[t.Prim, dict[str, Shape]] = field(default_factory=dict)
    constructors: dict[t.TypeDecl, list[t.ConDecl]] = field(default_factory=dict)
    from_start_time: set[t.Prim] = field(default_factory=set)  # `solveode … (t0, y0) …`


def infer_shapes(program: t.Program, errors: list[Diagnostic]) -> Shapes:
    inference = _Inference(program, errors)
    try:
        for declaration in (*program.prelude, *program.declarations):
            inference.statement(declaration)
        if program.main:
            inference.infer(program.main)
        inference.settle_ode_forms(0, force=True)
    except TooLarge:
        message = f"the type of this has more than the limit of {limits.TYPE_SIZE:,} parts"
        raise error_at(inference.latest.span, message) from None
    return inference.shapes


def _is_value(node: t.Expr) -> bool:
    if isinstance(node, t.App):
        return isinstance(node.function, t.Constructor) and all(map(_is_value, node.arguments))
    if isinstance(node, t.Record | t.Sequence):
        return all(map(_is_value, t.children(node)))  # type: ignore[arg-type]
    return isinstance(node, t.Lam | t.Var | t.Prim | t.Literal | t.Text | t.Constructor)


class _Inference:
    def __init__(self, program: t.Program, errors: list[Diagnostic]) -> None:
        self.errors = errors
        self.shapes = Shapes()
        self.latest: t.Node = program
        self._level = 0
        self._schemes: dict[t.Binder, Scheme] = {}
        self._type_variables: dict[str, Shape] = {}
        self._ode_forms: list[t.Prim] = []
        self._slips: list[Note] = []
        self._has_references = any(
            isinstance(node, t.Prim) and node.builtin.rule == "ref" for node in t.walk(program)
        )

    def _fresh(self) -> Unknown:
        return Unknown(self._level)

    def _report(self, error: Diagnostic, *involved: Shape) -> None:
        here = [slip for slip in self._slips if slip.span == error.span]
        if here:
            error = replace(error, help=here[0].text)
        elif self._slips and any(head_of(p) == "->" for s in involved for p in walk(s)):
            error = replace(error, notes=(self._slips.pop(),))
        self.errors.append(error)

    def _expect(self, node: t.Node, demand: str, wanted: Shape, found: Shape) -> bool:
        try:
            unify(wanted, found)
        except Mismatch as why:
            while isinstance(node, t.Block):
                node = node.result
            self._report(mismatches.mismatch(node, demand, wanted, found, why), wanted, found)
            return False
        return True

    def _written(self, type: t.Type, variables: dict[str, Shape]) -> Shape:
        def variable(name: str | None) -> Shape:
            if name is None:
                return self._fresh()
            if name not in variables:
                variables[name] = self._fresh()
            return variables[name]

        return from_written(type, variable)

    def _literal(self, node: t.Literal | t.PLiteral) -> Shape:
        if type(node.value) is int and node.span.source.dialect == "dppl":
            return Unknown(self._level, numeric=True)
        return _LITERALS[type(node.value)]

    # Expressions

    def infer(self, node: t.Expr) -> Shape:
        self.latest = node
        shape = self.shapes.of[node] = self._infer(node)
        return shape

    def _infer(self, node: t.Expr) -> Shape:
        match node:
            case t.Literal():
                return self._literal(node)
            case t.Var() if node.binder in self._schemes:
                scheme = self._schemes[node.binder]
                shape, self.shapes.instances[node] = instantiate(scheme, self._level)
                return shape
            case t.Var() if node.binder in self.shapes.of:
                return self.shapes.of[node.binder]
            case t.App():
                return self._application(node)
            case t.Prim():
                return self._builtin(node)
            case t.Lam():
                parameter: Shape = self._fresh()
                if node.annotation:
                    parameter = self._written(node.annotation, self._type_variables)
                self._match(node.parameter, parameter, "the annotation says")
                return arrow(parameter, self.infer(node.body))
            case t.Block():
                for statement in node.statements:
                    self.statement(statement)
                return self.infer(node.result)
            case t.Constructor() if constructor_parts(node.declaration):
                return self._written(node.declaration.type, {})
            case t.Text():
                return sequence(CHAR)
            case t.Record():
                return record({label: self.infer(value) for label, value in node.fields.items()})
            case t.Project():
                return self._field(node, node.record, self.infer(node.record), node.label)
            case t.Update():
                shape = self.infer(node.record)
                for label, value in node.fields.items():
                    old = self._field(node, node.record, shape, label)
                    self._expect(value, f"the field `{label}` holds", old, self.infer(value))
                return shape
            case t.Sequence():
                return sequence(self._alike(node.items, "the first element is"))
            case t.If():
                self._condition(node.condition, "`if` needs")
                return self._alike((node.then, node.otherwise), "the `then` branch is")
            case t.Logical():
                for operand in (node.left, node.right):
                    self._condition(operand, f"`{'&&' if node.is_and else '||'}` takes")
                return BOOL
            case t.Match():
                subject = self.infer(node.subject)
                for arm in node.arms:
                    self._match(arm.pattern, subject, "the matched value is")
                return self._alike(tuple(arm.body for arm in node.arms), "the first branch is")
        return self._fresh()

    def _condition(self, node: t.Expr, demand: str) -> None:
        self._expect(node, demand, BOOL, self.infer(node))

    def _alike(self, nodes: tuple[t.Expr, ...], demand: str) -> Shape:
        shape = self.infer(nodes[0]) if nodes else self._fresh()
        for node in nodes[1:]:
            self._expect(node, demand, shape, self.infer(node))
        return shape

    def _field(self, node: t.Expr, owner: t.Expr, shape: Shape, label: str) -> Shape:
        if label in fields_of(shape):
            return fields_of(shape)[label]
        result = self._fresh()
        try:
            unify(shape, Unknown(self._level, fields={label: result}))
        except Mismatch:
            self._report(mismatches.missing_field(node, owner, shape, label), shape)
        return result

    def _application(self, node: t.App) -> Shape:
        shape = self.infer(node.function)
        if slip := mismatches.likely_slip(node, shape):
            self._slips = [*self._slips[-3:], slip]
        name = node.function.span.quoted("the function")
        is_sound = True
        earlier: list[Shape] = []
        for index, argument in enumerate(node.arguments):
            found = self.infer(argument)
            if head_of(shape) != "->":
                function = arrow(self._fresh(), self._fresh())
                if can_unify(shape, function):
                    unify(shape, function)
                elif is_sound:
                    self.errors.append(mismatches.not_a_function(node, index, shape))
                    is_sound = False
                shape = function
            wanted, shape = parts_of(shape)
            if is_sound:
                other_side = index == 1 and node.function.span.start > node.span.start + 1
                demand = f"here {name} takes" if other_side else f"{name} takes"
                is_sound = self._expect(argument, demand, wanted, found)
                if not is_sound and (help := mismatches.usage_help(node, [*earlier, found])):
                    self.errors[-1] = replace(self.errors[-1], help=help)
            earlier.append(found)
        if isinstance(node.function, t.Prim) and node.function.builtin.name == "solveode":
            self.settle_ode_forms(self._level, force=False)
        return shape if is_sound else self._fresh()

    def _builtin(self, node: t.Prim) -> Shape:
        variables: dict[str, Shape] = {}
        shape = self._written(table_type(node.builtin.type), variables)
        self.shapes.table_variables[node] = variables
        for name, variable in variables.items():
            assert isinstance(variable, Unknown)
            variable.numeric, variable.nest = name == "num", name.startswith("nest")
            variable.equatable = name == "eq"
            if name == "a":
                variable.mean = variables.get("mean")
        if node.builtin.name == "solveode":
            self._ode_forms.append(node)
        if node.method:
            for label, value in node.method.fields.items():
                wanted = self._written(table_type(node.method.kind.fields[label].type), variables)
                self._expect(value, f"`{label}` is", wanted, self.infer(value))
        return shape

    def settle_ode_forms(self, level: int, force: bool) -> None:
        """Tell `solveode f y0` from `solveode f (t0, y0)`, by the shape of `f`'s state.

        A call that could still be either waits; with `force`, the dialect decides for those whose
        shapes are about to be generalised.
        """
        for node in list(self._ode_forms):
            variables = self.shapes.table_variables[node]
            state, start = variables["nest"], variables["a"]
            timed = record({"0": FLOAT, "1": state})
            fits_plain, fits_timed = can_unify(state, start), can_unify(timed, start)
            if fits_plain and fits_timed:
                both = [p for s in (state, start) for p in walk(s) if isinstance(p, Unknown)]
                if not (force and (level == 0 or any(u.level > level for u in both))):
                    continue
                fits_timed = node.span.source.dialect == "miking"
            self._ode_forms.remove(node)
            if fits_timed:
                self.shapes.from_start_time.add(node)
            if fits_plain or fits_timed:
                unify(timed if fits_timed else state, start)
            else:
                message = (
                    f"the right-hand side works on {mismatches.describe(state)}, "
                    f"but the initial value is {mismatches.describe(start)}"
                )
                help = "give a state like that, or a pair `(t0, y0)` of a time and such a state"
                self.errors.append(Diagnostic(node.span, message, help))

    # Patterns

    def _match(self, pattern: t.Pattern, subject: Shape, demand: str) -> None:
        self._expect(pattern, demand, subject, self._pattern(pattern))

    def _pattern(self, node: t.Pattern) -> Shape:
        shape = self.shapes.of[node] = self._pattern_shape(node)
        return shape

    def _pattern_shape(self, node: t.Pattern) -> Shape:
        match node:
            case t.PVar():
                return self.shapes.of.setdefault(node.binder, self._fresh())
            case t.PLiteral():
                return self._literal(node)
            case t.PRecord():
                fields = {label: self._pattern(part) for label, part in node.fields.items()}
                return record(fields) if node.exact else Unknown(self._level, fields=fields)
            case t.PSequence():
                element = CHAR if node.is_text else self._fresh()
                for part in (*node.before, *node.after):
                    self._match(part, element, "the other elements are each")
                if node.rest:
                    self._match(node.rest, sequence(element), "the rest is")
                return sequence(element)
            case t.PCon():
                payload, result = self._fresh(), self._fresh()
                if node.declaration and constructor_parts(node.declaration):
                    unify(self._written(node.declaration.type, {}), arrow(payload, result))
                self._match(node.payload, payload, f"`{node.name}` holds")
                return result
            case t.PAnd() | t.POr():
                shape = self._pattern(node.left)
                self._match(node.right, shape, "the other side matches")
                return shape
            case t.PNot():
                return self._pattern(node.inner)
        return self._fresh()

    # Statements

    def statement(self, node: t.Statement) -> None:
        match node:
            case t.Let(pattern=t.PVar()):
                self._definitions(node, (node,))
            case t.Recursive():
                self._definitions(node, node.lets)
            case t.Let():
                shape = self.infer(node.value)
                if node.annotation:
                    written = self._written(node.annotation, dict(self._type_variables))
                    self._expect(node.value, "the annotation says", written, shape)
                self._match(node.pattern, shape, "the matched value is")
            case t.Do():
                self._dropped(node.value, self.infer(node.value))
            case t.Utest(using=None):
                self._alike((node.left, node.right), "the tested value is")
            case t.Utest(using=t.Expr() as using):
                wanted = arrow(self.infer(node.left), arrow(self.infer(node.right), BOOL))
                self._expect(using, "`using` needs", wanted, self.infer(using))
            case t.ConDecl() if parts := constructor_parts(node):
                assert parts[1].declaration
                self.shapes.constructors.setdefault(parts[1].declaration, []).append(node)

    def _dropped(self, value: t.Expr, shape: Shape) -> None:
        """`observe x; …` would silently observe nothing."""
        if head_of(shape) == "->" and isinstance(value, t.App):
            message = "this call does nothing: it still waits for an argument"
            self.errors.append(Diagnostic(value.span, message, severity="warning"))

    def _definitions(self, statement: t.Statement, lets: tuple[t.Let, ...]) -> None:
        outer_variables = self._type_variables
        self._level += 1
        scopes = [self._quantifiers(let) for let in lets]
        shapes = [self._pattern(let.pattern) for let in lets]
        for let, scope, shape in zip(lets, scopes, shapes):
            if let.annotation:
                unify(self._written(let.annotation, {**outer_variables, **scope}), shape)
        for let, scope, shape in zip(lets, scopes, shapes):
            self._type_variables = {**outer_variables, **scope} if scope else outer_variables
            demand = "the annotation says" if let.annotation else "its own calls need"
            self._expect(let.value, demand, shape, self.infer(let.value))
        self._type_variables = outer_variables
        self._level -= 1
        self.latest = lets[0].pattern
        self._generalise(statement, lets, shapes)
        for let, scope in zip(lets, scopes):
            self._check_quantifiers(let, scope)

    def _generalise(
        self, statement: t.Statement, lets: tuple[t.Let, ...], shapes: list[Shape]
    ) -> None:
        if any(head_of(shape) == "->" for shape in shapes):
            self.settle_ode_forms(self._level, force=True)
        for pending in self._ode_forms:
            for shape in self.shapes.table_variables[pending].values():
                keep_at(self._level, shape)
        if self._has_references and not all(_is_value(let.value) for let in lets):
            return keep_at(self._level, shapes[0])  # one reference must hold one type
        variables = self.shapes.generalised[statement] = generalise(shapes, self._level)
        for binder, shape in zip(t.bound_by(statement), shapes):
            if variables:
                self._schemes[binder] = Scheme(variables, shape)

    def _quantifiers(self, let: t.Let) -> dict[str, Shape]:
        scope: dict[str, Shape] = {}
        type = let.annotation
        while isinstance(type, t.TAll):
            scope[type.name], type = self._fresh(), type.body
        return scope

    def _check_quantifiers(self, let: t.Let, scope: dict[str, Shape]) -> None:
        seen = set()
        for name, variable in scope.items():
            shape = follow(variable)
            if (
                isinstance(shape, Known)
                or shape.numeric
                or shape.equatable
                or shape.nest
                or shape.fields
            ):
                actual = f"only {mismatches.describe(shape)}"
            elif shape in seen or shape.level <= self._level:
                actual = "only one type, which something else decides"
            else:
                seen.add(shape)
                continue
            assert let.annotation
            message = f"the annotation promises any type for `{name}`, but this takes {actual}"
            self.errors.append(Diagnostic(let.annotation.span, message))
