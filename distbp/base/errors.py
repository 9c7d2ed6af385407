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


def too_near_singular(subject: str = "it") -> NotPositiveDefiniteError:
    """The refusal of a matrix that factors with its diagonal raised by the slack, but not with it lowered."""
    return NotPositiveDefiniteError(
        f"J is not positive definite, or too near singular to be proven so: {subject} has an eigenvalue that is "
        "zero to within the worst rounding of its factorisation. For an intrinsic model or a graph Laplacian, "
        "remove one node from each component. Otherwise add to the diagonal"
    )


def warn(message: str) -> None:
    """Issue a `DistbpWarning` at the caller's line, however deep in distbp it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DistbpWarning, stacklevel=level)
