"""The checker: shapes first, then modifiers and effects."""

from dataclasses import dataclass

from dppl2pyro.check.marked import Marked
from dppl2pyro.check.modifier_pass import ModifierPass
from dppl2pyro.check.plates import check_plates
from dppl2pyro.check.shape_pass import Shapes, infer_shapes
from dppl2pyro.check.signatures import signature
from dppl2pyro.check.stories import tell
from dppl2pyro.check.summaries import Summary
from dppl2pyro.check.unify import TooLarge
from dppl2pyro.check.warnings import find_warnings
from dppl2pyro.diagnostics import CompileError, Diagnostic
from dppl2pyro.syntax import tree as t


@dataclass(frozen=True)
class Checked:
    """A program that is well typed, and what the checker learnt about it."""

    program: t.Program
    shapes: Shapes
    random: frozenset[t.Node]  # functions, declarations, and the program if its main is random
    signatures: dict[t.Binder, str]  # of the top-level names
    warnings: tuple[Diagnostic, ...]


def check(program: t.Program, found: list[Diagnostic]) -> Checked:
    """Check a resolved program. `found` holds the errors of the stages before."""
    shapes = infer_shapes(program, found)
    modifiers = ModifierPass(shapes)
    try:
        modifiers.run(program)
    except TooLarge:
        message = "the types here grow past the checker's limit"
        help = "a variant cannot hold itself at a larger type, and tuples cannot double for long"
        found.append(Diagnostic((modifiers.latest or program).span, message, help))
    found += tell(modifiers.graph.missed, modifiers.shape_only)
    if errors := [diagnostic for diagnostic in found if diagnostic.severity == "error"]:
        files = list(dict.fromkeys(error.span.source for error in errors))
        raise CompileError(
            *sorted(errors, key=lambda e: (files.index(e.span.source), e.span.start))
        )
    signatures = {
        binder: signature(
            shapes.of[binder],
            modifiers.summaries.get(binder) or _fixed(modifiers.type_of(binder)),
            shapes.generalised.get(statement, ()),
        )
        for statement in t.top_level(program)
        for binder in t.bound_by(statement)
    }
    random = frozenset(filter(modifiers.is_random, modifiers.effects))
    if errors := check_plates(program, shapes, random):
        raise CompileError(*errors)
    return Checked(program, shapes, random, signatures, (*found, *find_warnings(program, shapes)))


def _fixed(type: Marked) -> Summary:
    return Summary(type, frozenset(), (), ())
