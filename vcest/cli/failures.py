"""The message and the exit code for whatever ended a run."""

import errno
import traceback

from vcest.runtime import address_space, memory
from vcest.runtime.errors import InputError, ResourceError, RunError
from vcest.runtime.ranks import Failure
from vcest.runtime.signals import Terminated

_DISK_IS_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_INTERRUPTED = 130  # as a shell reports SIGINT
_TERMINATED = 143  # and SIGTERM


def explain(error: BaseException) -> Failure:
    """Only a fault in vcest itself shows a traceback."""
    if isinstance(error, KeyboardInterrupt):
        exit_code = _TERMINATED if isinstance(error, Terminated) else _INTERRUPTED
        return Failure("stopped. Earlier results are intact; reml and a long blup go on with --resume.", exit_code)
    if _is_lack_of_memory(error):
        return _out_of_memory(error)
    if isinstance(error, ResourceError):
        return Failure(_naming_the_cap(str(error)), error.exit_code)
    if isinstance(error, RunError):
        return Failure(str(error), error.exit_code)
    if isinstance(error, OSError):
        return _file_failure(error)
    lines = "".join(traceback.format_exception(error))
    return Failure(f"this is a fault in vcest itself. Please report it, with these lines:\n{lines}", RunError.exit_code)


def _is_lack_of_memory(error: BaseException) -> bool:
    """Near a cap on the address space, it also shows as a library that cannot be mapped or a thread that cannot start.

    Libraries and vcest's readers may have wrapped it in another error, so the chain of causes is searched.
    """
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, ResourceError):
        if isinstance(cause, MemoryError) or (isinstance(cause, OSError) and cause.errno == errno.ENOMEM):
            return True
        symptoms = ("failed to map segment", "cannot map zero-fill", "start new thread", "launch worker thread")
        if any(symptom in str(cause) for symptom in symptoms) and address_space.is_exhausted():
            return True
        cause = cause.__context__
    return False


def _naming_the_cap(message: str) -> str:
    """Advice to raise --memory would not help where a cap sets the limit."""
    if "--memory" in message and memory.limit() < memory.granted():
        return f"{message} Here {address_space.tightest_cap()}, which --memory does not lift. Raise that cap."
    return message


def _out_of_memory(error: BaseException) -> Failure:
    detail = f" ({error})" if str(error) and not isinstance(error, RunError) else ""
    remedy = "Pass the true limit with --memory, so that a method is chosen that fits."
    cap = address_space.tightest_cap()
    if cap:
        remedy = f"Earlier results are intact, but {cap}. Raise that cap."
    return Failure(f"out of memory{detail}. {remedy}", ResourceError.exit_code)


def _file_failure(error: OSError) -> Failure:
    problem = f"{error.filename or 'writing'}: {error.strerror or error}."
    if error.errno in _DISK_IS_FULL:
        remedy = "Earlier results are intact. Free some space, or choose another --out."
        return Failure(f"{problem} {remedy}", ResourceError.exit_code)
    return Failure(f"{problem} Check the path and its permissions.", InputError.exit_code)
