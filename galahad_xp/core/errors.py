"""The exceptions, each of which carries a status."""

from typing import Any

from galahad_xp.core.status import Status


class StatusError(Exception):
    """An error with the status that the specification gives it."""

    default_status = Status.INVALID_INPUT

    def __init__(self, message: str, status: Status | None = None) -> None:
        super().__init__(message)
        self.status = self.default_status if status is None else status

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.args[0], self.status)


class InputError(StatusError, ValueError):
    """An argument or option is invalid. `status` holds the specification's number for the fault."""


class FactorizationError(StatusError, RuntimeError):
    """A matrix could not be factorized, or a system solved. `status` says why."""

    default_status = Status.FACTORIZATION_FAILED


class OutOfMemoryError(FactorizationError, MemoryError):
    """An array could not be allocated. It can be caught as either of the two."""

    default_status = Status.OUT_OF_MEMORY


class EvaluationError(StatusError):
    """A caller's operator gave no usable product. Solvers turn this into a status."""

    default_status = Status.EVALUATION_FAILED
