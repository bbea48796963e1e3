"""A compiled library can fail in ways that are not ours. Each becomes a `FactorizationError`."""

from collections.abc import Iterator
from contextlib import contextmanager

from galahad_xp.core.errors import FactorizationError, StatusError
from galahad_xp.core.status import Status

_RENAMED = TypeError, AttributeError, KeyError  # what a new release raises that has changed a name


@contextmanager
def guarded(library: str, status: Status = Status.FACTORIZATION_FAILED) -> Iterator[None]:
    try:
        yield
    except StatusError:
        raise
    except MemoryError:
        raise FactorizationError(f"{library} ran out of memory.", Status.OUT_OF_MEMORY) from None
    except (RuntimeError, ValueError, OverflowError, SystemError, *_RENAMED) as error:
        raise FactorizationError(f"{library} failed: {error}", status) from None
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which no module exports
            raise
        raise FactorizationError(f"{library} panicked: {error}", status) from None
