"""The generator's trees as `.dppl` text."""

PRELUDE = """type Shape
con Dot : () -> Shape
con Line : Float -> Shape
con Link : (Float, Shape) -> Shape
"""
INFIX = ("+", "-", "*", "/", "<", ">=", "==")


def program(tree, declared=0, annotated=True):
    """The first `declared` of the outermost `let`s become declarations."""
    text, lines = Text(annotated), [PRELUDE]
    while declared and tree[0] == "let":
        lines.append(text.binding(*tree[1:4]))
        tree, declared = tree[4], declared - 1
    main = text(tree)
    path = "let wiener = assume (Wiener ()) in\n" if "wiener" in main else ""
    return "\n".join([*lines, f"mexpr\n{path}{main}\n"])


def pattern(node):
    kind, *parts = node
    if kind in ("name", "literal"):
        return str(parts[0])
    if kind == "construct":
        return f"({parts[0]} {pattern(parts[1])})"
    if kind == "record":
        return "{" + ", ".join(f"{label} = {pattern(part)}" for label, part in parts) + "}"
    forms = {"any": "_", "either": "({} | {})", "first": "([{}] ++ {})", "last": "({} ++ [{}])"}
    shown = [pattern(part) for part in parts]
    if kind in forms:
        return forms[kind].format(*shown)
    return ("[{}]" if kind == "sequence" else "({})").format(", ".join(shown))


class Text:
    def __init__(self, annotated):
        self.annotated = annotated

    def typed(self, target, annotation):
        return pattern(target) + (f" : {annotation}" if annotation and self.annotated else "")

    def binding(self, target, annotation, value):
        return f"let {self.typed(target, annotation)} = {self(value)}"

    def call(self, head, arguments):
        return f"({' '.join([head, *map(self, arguments)])})"

    def __call__(self, node):
        match node:
            case "literal", value:
                return str(value).lower() if isinstance(value, bool) else f"({value})"
            case (("var" | "builtin"), name, *_):
                return name
            case "lam", target, annotation, body:
                return f"(lam {self.typed(target, annotation)}. {self(body)})"
            case "apply", function, *arguments:
                return self.call(self(function), arguments)
            case "let", target, annotation, value, body:
                return f"({self.binding(target, annotation, value)} in\n{self(body)})"
            case "recursive", functions, body:
                lets = " ".join(f"let {name} = {self(function)}" for name, function in functions)
                return f"(recursive {lets} in\n{self(body)})"
            case "then", first, second:
                return f"({self(first)}; -- and then\n{self(second)})"
            case "if", test, then, otherwise:
                return f"(if {self(test)} then {self(then)} else {self(otherwise)})"
            case ("and" | "or") as kind, left, right:
                return f"({self(left)} {'&&' if kind == 'and' else '||'} {self(right)})"
            case "switch", subject, *arms:
                cases = " ".join(f"case {pattern(p)} then {self(body)}" for p, body in arms)
                return f"(switch {self(subject)} {cases} end)"
            case ("tuple" | "sequence") as kind, *items:
                return ("({})" if kind == "tuple" else "[{}]").format(", ".join(map(self, items)))
            case "record", *fields:
                return "{" + ", ".join(f"{label} = {self(item)}" for label, item in fields) + "}"
            case "update", record, label, item:
                return f"{{{self(record)} with {label} = {self(item)}}}"
            case "project", record, label:
                return f"({self(record)}).{label}"
            case "primitive", name, left, right if name in INFIX:
                return f"({self(left)} {name} {self(right)})"
            case (("primitive" | "construct"), name, *arguments):
                return self.call(name, arguments)
            case "assume", name, *parameters:
                return f"(assume {self.call(name, parameters)})"
            case "observe", x, *parameters:
                return f"(observe {self(x)} {self.call('Gaussian', parameters)})"
            case "weight", r:
                return self.call("weight", [r])
            case "diff", kind, *arguments:
                return self.call(f"diff{kind}", arguments)
            case "solve", method, step, *arguments:
                return self.call(f"solveode ({method} {{stepSize = {step}}})", arguments)
        raise ValueError(node)
