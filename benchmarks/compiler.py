"""How checking and compiling grow with the size of a program."""

from dppl2pyro.compiler import check_source, translate
from dppl2pyro.syntax.source import from_text
from timing import best, report


def doubling_chain(lines):
    """Each function calls the one before it twice."""
    calls = [f"let f{i} = lam x. f{i - 1} (f{i - 1} x) + x" for i in range(1, lines - 1)]
    return "\n".join(["let f0 = lam x. sin x", *calls, f"mexpr diff1A f{lines - 2} 1."])


def higher_order_chain(lines):
    calls = [f"let f{i} = lam g. lam x. f{i - 1} g (f{i - 1} g x)" for i in range(1, lines - 1)]
    return "\n".join(["let f0 = lam g. lam x. g x", *calls, f"mexpr diff1A (f{lines - 2} sin) 1."])


def long_model(lines):
    draws = [f"let x{i} = assume (Gaussian x{i - 1} 1.) in" for i in range(1, lines - 1)]
    return "\n".join(["infer (lam. let x0 = 0. in", *draws, f"x{lines - 2})"])


def main():
    for program in (doubling_chain, higher_order_chain, long_model):
        sources = [from_text(program(lines), "model.dppl", None) for lines in (1000, 10_000)]
        name = program.__name__.replace("_", " ")
        for stage, action in [
            ("check", check_source),
            ("compile", lambda s: translate(check_source(s))),
        ]:
            small, large = (best(lambda s=source, a=action: a(s), 3) for source in sources)
            work = f"{stage} 10,000 lines against 1,000: {name}"
            report(work, large / small, 15, True, f"{large:.2f} s, {small:.2f} s")


if __name__ == "__main__":
    main()
