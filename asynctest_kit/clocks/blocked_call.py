"""Find out which C function a thread is in. It has no frame, so the caller's bytecode must tell.

Only a plain call such as `self.jobs.get()` is understood. For any other the answer is None.
"""

import dis
import functools
import inspect
import itertools
from types import (
    BuiltinFunctionType,
    CodeType,
    FrameType,
    MemberDescriptorType,
    MethodDescriptorType,
    ModuleType,
)
from typing import Any, NamedTuple

_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD")
_VARIABLES = ("LOAD_FAST", "LOAD_DEREF", "LOAD_GLOBAL", "LOAD_NAME", "STORE_FAST_LOAD_FAST")
_ENDS = ("JUMP_FORWARD", "JUMP_BACKWARD", "RETURN_VALUE", "RETURN_CONST", "RAISE", "RERAISE")
_MANY = 255  # as in f(*args)
_FILLERS = ("PRECALL", "KW_NAMES", "PUSH_NULL", "EXTENDED_ARG", "NOP")


class BlockedCall(NamedTuple):
    """A call of a function or method that is written in C."""

    name: str
    #: The object whose method it is, or the module whose function it is.
    owner: object
    #: How many arguments it is given.
    arguments: int


def blocked_call(frame: FrameType) -> BlockedCall | None:
    """Return the call that `frame` is making. This runs none of the user's code."""
    if (spelling := _spelling(frame.f_code, frame.f_lasti)) is None:
        return None
    (first, *attributes), arguments = spelling
    code = frame.f_code
    # Reading f_locals keeps their values alive, so it is done only where needed.
    is_local = first in (*code.co_varnames, *code.co_cellvars, *code.co_freevars)
    owner: object = None
    function: Any = (frame.f_locals if is_local else frame.f_globals).get(first)
    for name in attributes:
        owner, function = function, _attribute(function, name)
    if issubclass(type(function), BuiltinFunctionType):
        return BlockedCall(function.__name__, function.__self__, arguments)
    if type(function) is MethodDescriptorType:
        return BlockedCall(function.__name__, owner, arguments)
    return None


def _attribute(owner: object, name: str) -> object:
    if type(owner) is ModuleType:
        return vars(owner).get(name)
    found = inspect.getattr_static(owner, name, None)
    try:
        return found.__get__(owner) if type(found) is MemberDescriptorType else found
    except (AttributeError, TypeError):
        return None


@functools.lru_cache(maxsize=1024)
def _spelling(code: CodeType, offset: int) -> tuple[tuple[str, ...], int] | None:
    """Return the dotted name that is called at `offset`, and its number of arguments."""
    steps = [each for each in dis.get_instructions(code) if each.offset <= offset]
    if not steps:
        return None
    last = steps.pop()
    if last.opname == "FOR_ITER":  # for job in iter(jobs.get, None)
        ending = _drop_fillers(steps)[-2:]
        if [each.opname for each in ending] != ["CALL", "GET_ITER"] or ending[0].arg != 2:
            return None
        steps, on_stack, arguments = _drop_fillers(steps[:-2]), 1, 0
    elif last.opname == "CALL_FUNCTION_EX":
        # It takes the function and a slot for `self` too, and leaves a result.
        on_stack, arguments = -dis.stack_effect(last.opcode, last.arg) - 1, _MANY
    elif last.opname in ("PRECALL", "CALL", "CALL_KW"):
        steps, arguments = _drop_fillers(steps), last.arg or 0
        on_stack = arguments + (last.opname == "CALL_KW")
    else:
        return None
    while on_stack > 0 and steps:  # go back over the code that computes the arguments
        step = steps.pop()
        if step.opcode in dis.hasjrel:
            return None
        on_stack -= dis.stack_effect(step.opcode, step.arg)
    dotted = _dotted_name(_drop_fillers(steps)) if on_stack == 0 else ()
    return (dotted, arguments) if dotted else None


def _drop_fillers(steps: list[dis.Instruction]) -> list[dis.Instruction]:
    while steps and steps[-1].opname in _FILLERS:
        steps.pop()
    return steps


def _dotted_name(steps: list[dis.Instruction]) -> tuple[str, ...]:
    names: tuple[str, ...] = ()
    for step in reversed(steps):
        if step.opname.startswith(_VARIABLES):
            # One instruction may name two variables.
            return (step.argval[-1] if isinstance(step.argval, tuple) else step.argval, *names)
        if step.opname in _ATTRIBUTES:
            names = (step.argval, *names)
        elif step.opname != "EXTENDED_ARG":
            break
    return ()


def is_in_a_loop(frame: FrameType) -> bool:
    """Tell whether `frame` is inside one of its function's `while` or `for` loops."""
    return _can_come_back(frame.f_code, frame.f_lasti)


@functools.lru_cache(maxsize=1024)
def _can_come_back(code: CodeType, offset: int) -> bool:
    # A backward jump proves nothing: the end of an `except` block may be one.
    steps = list(dis.get_instructions(code))
    handlers = dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    leads_to: dict[int, list[int]] = {}
    for step, following in itertools.pairwise([*steps, None]):
        assert step is not None
        targets = [each.target for each in handlers if each.start <= step.offset < each.end]
        if step.opcode in dis.hasjrel:
            targets.append(step.argval)
        if following is not None and not step.opname.startswith(_ENDS):
            targets.append(following.offset)
        leads_to[step.offset] = targets
    start = max((each for each in leads_to if each <= offset), default=0)
    pending = leads_to.pop(start)
    while pending:
        if (reached := pending.pop()) == start:
            return True
        pending += leads_to.pop(reached, ())
    return False
