"""Warnings and errors as a user of the commands should see them."""

import io
import logging
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from zosga_torch.checks import InputError


def _print_unless_tensorboards(failure: threading.ExceptHookArgs) -> None:
    """Print a thread's traceback. TensorBoard's thread hands its error to the run, which says it in one line."""
    if not type(failure.thread).__module__.startswith("tensorboard."):
        threading.__excepthook__(failure)


def prepare_output() -> None:
    """Print warnings on one line, and escape the characters that the terminal's encoding lacks."""
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    threading.excepthook = _print_unless_tensorboards
    logging.getLogger("matplotlib").setLevel(logging.WARNING)  # Hydra would print its notes on the font cache
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


@contextmanager
def short_errors() -> Iterator[None]:
    """Exit with a one-line message, and no traceback, on an error that the user can mend."""
    try:
        yield
    except InputError as error:
        sys.exit(f"error: {error}")
    except BrokenPipeError:  # such as a pipe into head
        os._exit(141)  # 128 + SIGPIPE
    except OSError as error:  # the readers turn their own into an InputError
        sys.exit(f"error: cannot write {error.filename}: {error.strerror}; choose another place with --output")
    except KeyboardInterrupt:
        sys.exit(130)  # 128 + SIGINT
