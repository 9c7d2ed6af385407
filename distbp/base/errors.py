"""The errors and the warning that distbp raises."""

import os
import sys
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class DistbpError(Exception):
    """The base of every error that distbp raises."""


class InputError(DistbpError, ValueError):
    """A matrix, file or option cannot be used. The command exits with status 2."""


class NotPositiveDefiniteError(InputError):
    """The matrix is indefinite, singular, or too close to singular for double precision to tell."""


class DistbpWarning(UserWarning):
    """An answer falls short of what was asked, or the input was adjusted."""


def warn(message: str) -> None:
    """Issue a `DistbpWarning` at the caller's line, however deep in distbp it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DistbpWarning, stacklevel=level)
