"""How far a run may go. Past a limit it stops with a `DpplError`; it never crashes or hangs."""

CALL_DEPTH = 250_000  # calls inside one another that always fit; tail calls do not count
PYTHON_FRAMES = 5 * CALL_DEPTH
NESTED_OPERATORS = 50  # `diff`, `solve` and `infer` inside one another
FIXED_STEPS = 100_000_000  # of one solve
ADAPTIVE_STEPS = 10_000_000  # of one solve, for each end time, unless `stepLimit` says otherwise
ADAPTIVE_STEPS_OF_A_RUN = (
    100_000  # the same under inference, where one wild draw must not stall all
)
SEQUENCE_LENGTH = 100_000_000
SAMPLES = 100_000_000  # particles, iterations or steps of one `infer`
ALIVE_TRIES = 10_000  # candidates per particle in one stage of the alive filter
