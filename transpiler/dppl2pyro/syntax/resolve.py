"""Links every name to its declaration or to a built-in. This is where the dialect is settled."""

from dataclasses import replace
from functools import cache

from dppl2pyro import limits, methods
from dppl2pyro.builtins import COMMON, MIKING_ONLY, NAMES
from dppl2pyro.diagnostics import Diagnostic, did_you_mean, error_at, listing
from dppl2pyro.syntax import prelude
from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.annotations import TypeResolver, constructor_parts, type_parts
from dppl2pyro.syntax.scopes import Scopes
from dppl2pyro.syntax.slips import small_letter
from dppl2pyro.syntax.source import Span

_OTHER_NAMES = {
    "Normal": "Gaussian",
    "sample": "assume",
    "factor": "logWeight",
    "abs": "absf",
    "len": "length",
    "True": "true",
    "False": "false",
    "λ": "lam",
    "lambda": "lam",
    "inv_logit": "sigmoid",
    "lgamma": "logGamma",
    "MultivariateNormal": "MultivariateGaussian",
    "log10": "log x / log 10.",
}
_MOST_SUGGESTIONS = 20  # each one compares the name with all others


def resolve(program: t.Program, errors: list[Diagnostic]) -> t.Program:
    resolver = _Resolver(errors)
    for statement in _prelude():
        resolver.declare(statement)
    declarations = tuple([resolver.statement(d) for d in program.declarations])
    main = resolver.expr(program.main) if program.main else None
    program = replace(program, declarations=declarations, main=main)
    return replace(program, prelude=prelude.used_by(program, _prelude()))


@cache
def _prelude() -> tuple[t.Statement, ...]:
    return tuple(map(_Resolver([]).statement, prelude.parsed().declarations))


def _in_the_prelude(node: t.TypeDecl | t.ConDecl) -> t.Statement | None:
    """A library file that declares `Option` brings the prelude's own back into scope."""
    if not node.span.source.is_library or node in prelude.parsed().declarations:
        return None
    return next((d for d in _prelude() if getattr(d, "name", "") == node.name), None)


class _Resolver:
    def __init__(self, errors: list[Diagnostic]) -> None:
        self.errors = errors
        self.variables: Scopes[t.Binder] = Scopes()
        self.constructors: Scopes[t.ConDecl] = Scopes()
        self.types = TypeResolver(errors)
        self._depth = 0
        self._defining: list[str] = []

    def _error(self, node: t.Node, message: str, help: str = "") -> None:
        self.errors.append(Diagnostic(node.span, message, help))

    def _enter(self, node: t.Node) -> None:
        self._depth += 1
        if self._depth > limits.NESTING:
            raise error_at(
                node.span,
                f"this is nested deeper than the limit of {limits.NESTING:,}",
                "name some of its parts with `let`",
            )

    def expr(self, node: t.Expr) -> t.Expr:
        self._enter(node)
        result = self._expr(node)
        self._depth -= 1
        return result

    def _fields(self, fields: dict[str, t.Expr]) -> dict[str, t.Expr]:
        return {label: self.expr(value) for label, value in fields.items()}

    def _expr(self, node: t.Expr) -> t.Expr:
        span = node.span
        match node:
            case t.Name():
                return self._application(node, node, [])
            case t.App():
                function, arguments = node.function, list(node.arguments)
                while isinstance(function, t.App) and not isinstance(function.function, t.Prim):
                    arguments, function = [*function.arguments, *arguments], function.function
                return self._application(node, function, arguments)
            case t.Lam():
                annotation = node.annotation and self.types.plain(node.annotation)
                arm = self._arm(t.Arm(span, node.parameter, node.body))
                return t.Lam(span, arm.pattern, annotation, arm.body)
            case t.Block():
                return self._block(node)
            case t.Record():
                return t.Record(span, self._fields(node.fields))
            case t.Update():
                return t.Update(span, self.expr(node.record), self._fields(node.fields))
            case t.Project():
                return t.Project(span, self.expr(node.record), node.label)
            case t.Sequence():
                return t.Sequence(span, tuple([self.expr(item) for item in node.items]))
            case t.If():
                condition, then = self.expr(node.condition), self.expr(node.then)
                return t.If(span, condition, then, self.expr(node.otherwise))
            case t.Logical():
                return t.Logical(span, node.is_and, self.expr(node.left), self.expr(node.right))
            case t.Match():
                subject = self.expr(node.subject)
                return t.Match(span, subject, tuple([self._arm(arm) for arm in node.arms]))
        return node

    def _arm(self, arm: t.Arm) -> t.Arm:
        mark = self.variables.mark()
        result = t.Arm(arm.span, self._bind(arm.pattern), self.expr(arm.body))
        self.variables.restore(mark)
        return result

    def _block(self, block: t.Block) -> t.Block:
        scopes: tuple[Scopes, ...] = (self.variables, self.constructors, self.types.declared)
        marks = [scope.mark() for scope in scopes]
        statements: list[t.Statement] = []
        node: t.Expr = block
        while isinstance(node, t.Block):
            statements += [self.statement(statement) for statement in node.statements]
            node = node.result
        result = t.Block(block.span, tuple(statements), self.expr(node))
        for scope, mark in zip(scopes, marks):
            scope.restore(mark)
        return result

    # Names and methods

    def _application(self, node: t.Expr, head: t.Expr, arguments: list[t.Expr]) -> t.Expr:
        function = self._name(head) if isinstance(head, t.Name) else self.expr(head)
        if isinstance(head, t.Name) and isinstance(function, t.Prim) and function.builtin.methods:
            function, arguments = self._with_method(function, arguments)
        if not arguments:
            return function
        return t.App(node.span, function, tuple([self.expr(argument) for argument in arguments]))

    def _name(self, node: t.Name) -> t.Expr:
        text, builtins = node.text, NAMES[node.span.source.dialect]
        if node.is_constructor and (declaration := self.constructors.get(text)):
            return t.Constructor(node.span, declaration)
        if not node.is_constructor and (binder := self.variables.get(text)):
            return t.Var(node.span, binder)
        if text in builtins and builtins[text].group != "operators":
            return t.Prim(node.span, builtins[text])
        self._error(node, *self._unknown(node))
        return node

    def _unknown(self, node: t.Name) -> tuple[str, str]:
        text = node.text
        if text.startswith("tensor"):
            return f"`{text}` is not supported: there are no tensors", "use nested sequences"
        if text == "cancel":
            return "`cancel` is not supported", "subtract the log density with `logWeight`"
        if text in methods.INFERENCE or text in methods.ODE:
            user = "solveode" if text in methods.ODE else "infer"
            return f"the method `{text}` is not a value", f"write it in place, after `{user}`"
        kind = "constructor or distribution" if node.is_constructor else "variable"
        if text in self._defining:
            help = "a function that calls itself needs `recursive let`"
        elif node.is_constructor and self.variables.get(small := text[0].lower() + text[1:]):
            help = f"did you mean `{small}`?"
        elif text in _OTHER_NAMES:
            help = f"did you mean `{_OTHER_NAMES[text]}`?"
        elif text in MIKING_ONLY:
            help = "it is built in only for `.mc` files"
        elif len(self.errors) < _MOST_SUGGESTIONS:
            known = self.constructors if node.is_constructor else self.variables
            builtins = [n for n in COMMON if n[0].isupper() == node.is_constructor]
            help = did_you_mean(text, [*builtins, *known])
            help = help or (small_letter(text) if node.is_constructor and len(text) < 6 else "")
        else:
            help = ""
        return f"unknown {kind} `{text}`", help

    def _with_method(self, prim: t.Prim, arguments: list[t.Expr]) -> tuple[t.Expr, list[t.Expr]]:
        user = prim.builtin.name
        kinds = prim.builtin.methods or {}
        wrong = t.Name(prim.span, user)
        example = "(Importance {particles = 1000})" if user == "infer" else "(RK4 {stepSize = 0.1})"
        match arguments:
            case [t.App(function=t.Name(is_constructor=True) as name, arguments=[options]), *_]:
                pass
            case [t.Name(is_constructor=True) as name, *_]:
                options = t.Record(name.span, {})
            case _ if user == "infer":
                return prim, arguments
            case _:
                self._error(prim, f"`{user}` needs a method first", f"write `{user} {example} …`")
                return wrong, arguments
        if name.text not in kinds:
            near = "Dopri5" if name.text.lower() in ("rk45", "ode45") else name.text
            help = did_you_mean(near, kinds) or f"there are {listing(kinds)}"
            self._error(name, f"`{user}` has no method `{name.text}`", help)
            return wrong, arguments[1:]
        if not isinstance(options, t.Record) or (
            arguments[0] is name and isinstance((*arguments, None)[1], t.Record)
        ):
            message = "a method and its options are written in place, in parentheses"
            self._error(arguments[0], message, f"write `{user} {example} …`")
            return wrong, []
        kind = kinds[name.text]
        fields = {
            label: self.expr(value)
            for label, value in options.fields.items()
            if self._is_option(kind, label, value)
        }
        return replace(prim, method=t.Method(arguments[0].span, kind, fields)), arguments[1:]

    def _is_option(self, kind: methods.MethodKind, label: str, value: t.Expr) -> bool:
        if label in kind.fields:
            return True
        source = value.span.source
        start = source.text.rfind(label, 0, value.span.start)
        place = t.Name(Span(source, start, start + len(label)), label) if start >= 0 else value
        if label in methods.REFUSED_FIELDS:
            message = f"the option `{label}` of `{kind.name}` is not supported"
            self._error(place, message, methods.REFUSED_FIELDS[label])
        else:
            known = [f"`{name}`" for name, field in kind.fields.items() if field.keyword]
            help = did_you_mean(label, kind.fields) or f"it takes {listing(known or ['none'])}"
            self._error(place, f"`{kind.name}` has no option `{label}`", help)
        return False

    # Statements

    def declare(self, resolved: t.Statement) -> None:
        match resolved:
            case t.TypeDecl():
                self.types.declared.bind(resolved.name, resolved)
            case t.ConDecl():
                self.constructors.bind(resolved.name, resolved)
        for binder in t.bound_by(resolved):
            self.variables.bind(binder.name, binder)

    def statement(self, node: t.Statement) -> t.Statement:
        match node:
            case t.TypeDecl() | t.ConDecl() if original := _in_the_prelude(node):
                self.declare(original)
                return t.TypeDecl(node.span, node.name, (), None)  # nothing refers to it
            case t.Let():
                self._defining.append(node.pattern.span.text)
                let = self._let(node)
                self._defining.pop()
                return replace(let, pattern=self._bind(node.pattern))
            case t.Recursive():
                return self._recursive(node)
            case t.Do():
                return t.Do(node.span, self.expr(node.value))
            case t.Utest():
                left, right = self.expr(node.left), self.expr(node.right)
                return t.Utest(node.span, left, right, node.using and self.expr(node.using))
            case t.TypeDecl():
                return self._type_declaration(node)
            case t.ConDecl():
                return self._con_declaration(node)
        return node

    def _let(self, node: t.Let) -> t.Let:
        mark = self.types.variables.mark()
        annotation = node.annotation and self.types.quantified(node.annotation)
        result = t.Let(node.span, node.pattern, annotation, self.expr(node.value))
        self.types.variables.restore(mark)
        return result

    def _recursive(self, node: t.Recursive) -> t.Recursive:
        for let in node.lets:
            if not isinstance(let.pattern, t.PVar) or not isinstance(let.value, t.Lam):
                message = "`recursive` defines functions only"
                raise error_at(let.pattern.span, message, "write `let f = lam x. …`")
        self._bind(t.PSequence(node.span, tuple(let.pattern for let in node.lets)))
        return t.Recursive(node.span, tuple([self._let(let) for let in node.lets]))

    def _type_declaration(self, node: t.TypeDecl) -> t.TypeDecl:
        mark = self.types.variables.mark()
        for parameter in node.parameters:
            self.types.variables.bind(parameter, True)
        if node.alias:
            node = replace(node, alias=self.types.plain(node.alias))
        self.types.variables.restore(mark)
        self.types.declared.bind(node.name, node)
        return node

    def _con_declaration(self, node: t.ConDecl) -> t.ConDecl:
        mark, known_errors = self.types.variables.mark(), len(self.errors)
        node = replace(node, type=self.types.quantified(node.type))
        self.types.variables.restore(mark)
        parts = constructor_parts(node)
        if parts is None and len(self.errors) == known_errors:
            message = "a constructor's type is `Payload -> T`, with `T` a declared variant type"
            self._error(node.type, message, "for example: `type Tree in con Leaf : () -> Tree in`")
        if parts:
            payload, result = ({v.name for v in _variables(part)} for part in parts)
            if hidden := sorted(payload - result):
                message = f"the type variable `{hidden[0]}` is not a parameter of `{parts[1].name}`"
                self._error(node.type, message)
        self.constructors.bind(node.name, node)
        return node

    # Patterns

    def _bind(self, pattern: t.Pattern) -> t.Pattern:
        bound: dict[str, t.Binder] = {}
        result = self._pattern(pattern, bound, {})
        for name, binder in bound.items():
            self.variables.bind(name, binder)
        return result

    def _pattern(
        self, node: t.Pattern, bound: dict[str, t.Binder], shared: dict[str, t.Binder]
    ) -> t.Pattern:
        """`shared` holds the variables of an alternative, which this one has to bind too."""

        def inside(part: t.Pattern) -> t.Pattern:
            return self._pattern(part, bound, shared)

        self._enter(node)
        match node:
            case t.PVar(binder=t.Binder(name=name)):
                if name in bound:
                    self._error(node, f"`{name}` is bound twice here", "choose another name")
                node = t.PVar(node.span, shared.get(name, node.binder))
                bound[name] = node.binder
            case t.PRecord():
                node = replace(node, fields={k: inside(v) for k, v in node.fields.items()})
            case t.PSequence():
                before = tuple([inside(part) for part in node.before])
                rest = node.rest and inside(node.rest)
                after = tuple([inside(part) for part in node.after])
                node = replace(node, before=before, rest=rest, after=after)
            case t.PCon():
                if not (declaration := self.constructors.get(node.name)):
                    help = did_you_mean(node.name, self.constructors)
                    self._error(node, f"unknown constructor `{node.name}`", help)
                node = t.PCon(node.span, node.name, inside(node.payload), declaration)
            case t.PAnd():
                node = t.PAnd(node.span, inside(node.left), inside(node.right))
            case t.PNot():
                node = t.PNot(node.span, self._pattern(node.inner, {}, {}))
            case t.POr():
                other = dict(bound)
                left = inside(node.left)
                right = self._pattern(node.right, other, {**shared, **bound})
                if uneven := sorted(bound.keys() ^ other.keys()):
                    self._error(node, f"`{uneven[0]}` is bound on only one side of `|`")
                bound.update(other)
                node = t.POr(node.span, left, right)
        self._depth -= 1
        return node


def _variables(type: t.Type) -> list[t.TVar]:
    return [part for part in type_parts(type) if isinstance(part, t.TVar)]
