"""Resolves written types: both generations of modifiers, aliases, and declared names."""

from dataclasses import replace
from functools import cache

from dppl2pyro import limits
from dppl2pyro.diagnostics import Diagnostic, did_you_mean, error_at
from dppl2pyro.syntax import prelude
from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.parser import parse_type
from dppl2pyro.syntax.scopes import Scopes

_FLOATS = {"Float": "", "FloatA": "A", "FloatP": "P", "FloatN": "N"}
_NEWER_FLOATS = {
    "FloatC": "N",
    "FloatM": "N",
    **dict.fromkeys(["FloatS", "FloatL", "FloatPC", "FloatPS", "FloatPL"], "P"),
}
# Today's Miking marks what a closure captures; the checker infers that, so only `ModR` counts.
_NEWER_MARKS = {f"Mod{mark}" for mark in ("A", "S", "L", "C", "P", "PC", "PS", "PL", "M", "D", "R")}
_ARITIES = {"Int": 0, "Bool": 0, "Char": 0, "Unknown": 0, "[]": 1, "Dist": 1, "Ref": 1}
_PLAIN_DRAWS = {"PruneInt": "Int", "DelayInt": "Int", "DelayFloat": "Float"}


class TypeResolver:
    def __init__(self, errors: list[Diagnostic]) -> None:
        self.errors = errors
        self.declared: Scopes[t.TypeDecl] = Scopes()
        self.variables: Scopes[bool] = Scopes()
        self._size = 0

    def quantified(self, type: t.Type) -> t.Type:
        """Resolve a type that may start with `all a.`; its variables stay in scope."""
        if isinstance(type, t.TAll):
            self.variables.bind(type.name, True)
            return replace(type, body=self.quantified(type.body))
        return self.plain(type)

    def plain(self, type: t.Type) -> t.Type:
        self._size = 0
        return self._resolve(type, 0)

    def _unknown(self, type: t.Type, message: str, help: str = "") -> t.Type:
        self.errors.append(Diagnostic(type.span, message, help))
        return t.TName(type.span, "Unknown")

    def _count(self, type: t.Type, depth: int) -> None:
        self._size += 1
        if depth > limits.NESTING or self._size > limits.TYPE_SIZE:
            raise error_at(type.span, "this type is larger or deeper than the compiler's limit")

    def _resolve(self, type: t.Type, depth: int) -> t.Type:
        self._count(type, depth)
        match type:
            case t.TVar() if not self.variables.get(type.name):
                help = f"start the annotation of a `let` with `all {type.name}.`"
                return self._unknown(type, f"unknown type variable `{type.name}`", help)
            case t.TAll():
                return self._unknown(
                    type, "`all` can only start the annotation of a `let` or `con`"
                )
            case t.TRecord():
                fields = {k: self._resolve(v, depth + 1) for k, v in type.fields.items()}
                return replace(type, fields=fields)
            case t.TArrow():
                result, is_random = self._unmarked(type.result)
                default = "" if type.span.source.dialect == "miking" else "Det"
                return t.TArrow(
                    type.span,
                    self._resolve(type.parameter, depth + 1),
                    self._resolve(result, depth + 1),
                    "Rnd" if is_random else default,
                )
            case t.TName():
                return self._name(type, depth)
        return type

    def _unmarked(self, type: t.Type) -> tuple[t.Type, bool]:
        """A result type without `Rnd` and its kin, and whether they said that it is random."""
        is_random = False
        while isinstance(type, t.TName) and type.arguments and not self.declared.get(type.name):
            newer = type.name in _NEWER_MARKS and type.span.source.dialect == "miking"
            head, *rest = type.arguments
            if not (type.name == "Rnd" or newer) or (rest and not isinstance(head, t.TName)):
                break
            is_random |= type.name in ("Rnd", "ModR")
            type = replace(head, arguments=tuple(rest)) if rest else head  # type: ignore[call-arg]
        return type, is_random

    def _name(self, type: t.TName, depth: int) -> t.Type:
        inner, is_random = self._unmarked(type)
        if is_random:
            return self._unknown(type, "`Rnd` marks a function's result: `A -> Rnd B`")
        if inner is not type:
            return self._resolve(inner, depth + 1)
        name, is_miking = type.name, type.span.source.dialect == "miking"
        declaration = self.declared.get(name)
        floats = {**_FLOATS, **_NEWER_FLOATS} if is_miking else _FLOATS
        if not declaration and is_miking:
            name = _PLAIN_DRAWS.get(name, name)
        if declaration:
            arity = len(declaration.parameters)
        elif name in floats or name in _ARITIES or name == "String":
            arity = _ARITIES.get(name, 0)
        elif name == "Tensor":
            return self._unknown(type, "`Tensor` is not supported", "use nested sequences")
        else:
            known = [*floats, *_ARITIES, "String", *self.declared]
            return self._unknown(type, f"unknown type `{name}`", did_you_mean(name, known))
        if len(type.arguments) != arity:
            message = f"`{name}` takes {arity} type argument{'s' * (arity != 1)}"
            return self._unknown(type, f"{message}, but has {len(type.arguments)} here")
        arguments = tuple([self._resolve(argument, depth + 1) for argument in type.arguments])
        if declaration and declaration.alias:
            given = dict(zip(declaration.parameters, arguments))
            return replace(self._substitute(declaration.alias, given, depth), span=type.span)
        if not declaration and name in floats:
            return t.TFloat(type.span, floats[name])
        if not declaration and name == "String":
            return t.TName(type.span, "[]", (t.TName(type.span, "Char"),))
        return t.TName(type.span, name, arguments, declaration)

    def _substitute(self, type: t.Type, given: dict[str, t.Type], depth: int) -> t.Type:
        def inside(part: t.Type) -> t.Type:
            return self._substitute(part, given, depth + 1)

        self._count(type, depth)
        match type:
            case t.TVar() if type.name in given:
                return self._substitute(given[type.name], {}, depth)
            case t.TName():
                return replace(type, arguments=tuple([inside(part) for part in type.arguments]))
            case t.TRecord():
                return replace(type, fields={k: inside(v) for k, v in type.fields.items()})
            case t.TArrow():
                return replace(type, parameter=inside(type.parameter), result=inside(type.result))
        return type


@cache
def table_type(text: str) -> t.Type:
    """A type from the tables of built-ins and methods, whose variables need no `all`."""
    resolver = TypeResolver([])
    resolver.declared.bind("Option", prelude.option())
    for name in ("a", "b", "c", "num", "eq", "nest", "nest2", "mean"):
        resolver.variables.bind(name, True)
    return resolver.plain(parse_type(text))


def constructor_parts(declaration: t.ConDecl) -> tuple[t.Type, t.TName] | None:
    """The payload and the variant type of a constructor, unless its declaration is malformed."""
    type = declaration.type
    while isinstance(type, t.TAll):
        type = type.body
    if isinstance(type, t.TArrow) and isinstance(result := type.result, t.TName):
        names = {a.name for a in result.arguments if isinstance(a, t.TVar)}
        if result.declaration and len(names) == len(result.arguments):
            return type.parameter, result
    return None


def type_parts(type: t.Type) -> list[t.Type]:
    """The type and all that is written inside it."""
    found = [type]
    for part in found:
        match part:
            case t.TName():
                found += part.arguments
            case t.TRecord():
                found += part.fields.values()
            case t.TArrow():
                found += (part.parameter, part.result)
            case t.TAll():
                found.append(part.body)
    return found
