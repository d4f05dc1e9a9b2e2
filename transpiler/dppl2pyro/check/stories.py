"""Errors of modifier and effect: where it began, how it travelled, where it stops, what to do."""

from dppl2pyro.check.flows import Need, Origin, P, Story
from dppl2pyro.diagnostics import Diagnostic, Note
from dppl2pyro.syntax.source import Span

_MOST_STEPS = 12

_MODIFIER_RULES = {
    "compare": "{owner} branches on {subject}, so it has no analytic derivative",
    "kink": "`{name}` is only piecewise analytic, but {subject} is differentiated analytically",
    "point": "`{name}` is only piecewise analytic, but {subject} is differentiated analytically",
    "ode": "a solution is only piecewise analytic in its end time, but {subject} is "
    "differentiated analytically",
    "wiener": "a Wiener path has no derivative, but the time given to it is differentiable",
    "distribution": "a parameter of `{name}` cannot be differentiated, but {subject} is "
    "differentiable",
    "observe": "an observation cannot be differentiated, but {subject} is differentiable",
    "factor": "a weight cannot be differentiated, but {subject} is differentiable",
    "constant": "`{name}` has no derivative, but {subject} is differentiable",
    "option": "the option `{name}` cannot be differentiated, but its value is differentiable",
}
_EFFECT_RULES = {
    "pure": "`{name}` needs a deterministic function, but {subject} {does}",
    "helper": "`{name}` must be deterministic, but it {does}",
    "arrow": "this type says that the function is deterministic, but it {does}",
    "declaration": "a declaration must be deterministic, but this one {does}",
}
_DOES = {"random": "is random", "infer": "runs `infer`", "state": "changes state"}


def tell(missed: list[tuple[Story, Need]], shape_only: list[Span]) -> list[Diagnostic]:
    """One error for each differentiable origin, and one for each function that must be pure."""
    errors: dict[Span, Diagnostic] = {}
    for story, need in missed:
        steps = [step for step in _steps(story) if step.span != story.origin.span]
        if need.kind in _EFFECT_RULES:
            key, error = need.span, _effect_error(story.origin, steps, need)
        else:
            key, error = story.origin.span, _modifier_error(story.origin, steps, need)
            places = [need.span, story.origin.span, *(step.span for step in steps)]
            if any(_within(place, span) for place in places for span in shape_only):
                continue
        if all(error.span != known.span for known in errors.values()):
            errors.setdefault(key, error)
        if len(errors) > 100:
            break
    return list(errors.values())


def _within(inner: Span, outer: Span) -> bool:
    return inner.source is outer.source and outer.start <= inner.start < outer.end


def _steps(story: Story | None) -> list[Note]:
    steps: list[Note] = []
    while story:
        steps += reversed(story.steps)
        story = story.before
    return [step for step in dict.fromkeys(reversed(steps)) if not step.span.source.is_library]


def _shortened(steps: list[Note]) -> list[Note]:
    if len(steps) <= _MOST_STEPS:
        return steps
    half = _MOST_STEPS // 2
    return [*steps[:half], Note(steps[half].span, "… and on from here …"), *steps[-half:]]


def _modifier_error(origin: Origin, steps: list[Note], need: Need) -> Diagnostic:
    where, ending = need.span, []
    if (need.kind == "wiener" or where.source.is_library) and steps:
        ending = [Note(where, "the path is drawn here")] if need.kind == "wiener" else []
        where = steps[-1].span
    elif need.subject:
        where = need.subject
    if need.kind == "annotation":
        subject = f"`{need.name}`" if need.name else "this"
        given = "analytically differentiable" if need.level == P else "differentiable"
        message = f"{subject} is declared `{need.span.text}`, but the value given to it is {given}"
    else:
        message = _MODIFIER_RULES[need.kind].format(
            name=need.name,
            owner=f"`{need.owner}`" if need.owner else "this code",
            subject=need.subject.quoted("this value") if need.subject else "its argument",
        )
    if origin.kind == "diff":
        start = f"`{origin.name}` makes the argument of its function differentiable"
    else:
        subject = f"`{origin.name}`" if origin.name else "this"
        start = f"{subject} is declared `{origin.span.text}`, which makes it differentiable"
    notes = (Note(origin.span, start), *_shortened(steps), *ending)
    return Diagnostic(where, message, _modifier_help(origin, need), notes)


def _modifier_help(origin: Origin, need: Need) -> str:
    if origin.kind == "annotation":
        allowed = "FloatP" if need.level == P else "FloatN"
        return f"declare it `{allowed}`, or `Float` to have the modifier inferred"
    if need.level == P and origin.name.endswith("A"):
        return f"use `{origin.name[:-1]}P`, which takes the derivative of the branch taken"
    if need.kind == "annotation":
        return "write `Float` to have the modifier inferred"
    return "compute this from values that the derivative is not taken with respect to"


def _effect_error(origin: Origin, steps: list[Note], need: Need) -> Diagnostic:
    subject = need.subject.quoted("this one") if need.subject else "the one it is given"
    message = _EFFECT_RULES[need.kind].format(
        name=need.name, subject=subject, does=_DOES[origin.kind]
    )
    start = f"`{origin.name}` {_DOES[origin.kind]}" if origin.name else "this type is `Rnd`"
    if origin.kind == "infer":
        start = "`infer` gives a Monte Carlo estimate, which is not a function of its inputs"
    helps = {
        "arrow": "write `-> Rnd …`",
        "declaration": "move it into a model, or below `mexpr` with an `in` after it",
    }
    outside = f"do it before `{need.name}`, and let the function use the result"
    notes = (Note(origin.span, start), *_shortened(steps))
    return Diagnostic(need.subject or need.span, message, helps.get(need.kind, outside), notes)
