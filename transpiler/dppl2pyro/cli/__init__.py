"""The `dppl2pyro` command."""

import io
import os
import signal
import sys
import threading
from typing import Any

from dppl2pyro.cli.arguments import UsageError, parse

_INTERRUPTED = 130
_SECONDS_TO_CLEAN_UP = 2.0


def main(words: list[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if words is None:
        signal.signal(signal.SIGINT, _interrupt)
    try:
        arguments = parse(sys.argv[1:] if words is None else words)
        from dppl2pyro.cli.commands import perform

        return perform(arguments)
    except UsageError as error:
        print(f"dppl2pyro: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _interrupt(*_: Any) -> None:
    """A library can swallow a `KeyboardInterrupt` in a callback, so also set a deadline."""
    deadline = threading.Timer(_SECONDS_TO_CLEAN_UP, os._exit, (_INTERRUPTED,))
    deadline.daemon = True
    deadline.start()
    raise KeyboardInterrupt
