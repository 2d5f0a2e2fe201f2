"""PythonQt's rules, over PySide6: properties hide their getters, arguments are positional and of plain types."""

import enum
import inspect
import sys
from types import FunctionType, MethodType

import shiboken6
from PySide6.QtCore import QObject
from vtkmodules.vtkCommonCore import vtkObjectBase

from Slicer.standins import verified

_PLAIN = (type(None), bool, int, float, str)


class Wrapper:
    __slots__ = ("_object",)

    def __init__(self, pyside_object):
        object.__setattr__(self, "_object", pyside_object)

    def __getattr__(self, name):
        target = self._object
        if name == "name" and isinstance(target, QObject):  # PythonQt keeps this alias from Qt 3.
            name = "objectName"
        if name in verified.members(verified.PROPERTIES, target):
            _property(target, name)
            return wrap(target.property(name))
        if name in verified.members(verified.METHODS, target):
            assert not isinstance(target, QObject) or target.metaObject().indexOfProperty(name) < 0, name
            return positional(getattr(target, name))
        raise AttributeError(f"{type(target).__name__}.{name} is not among the verified members")

    def __setattr__(self, name, value):
        target = self._object
        if name not in verified.members(verified.PROPERTIES, target):
            raise AttributeError(f"{type(target).__name__}.{name} is no verified property, and takes no new attribute")
        expected = {"QString": str, "bool": bool, "int": int}.get(_property(target, name).typeName())
        if (expected and type(value) is not expected) or not target.setProperty(name, _argument(value)):
            raise AttributeError(f"{type(target).__name__}.{name} does not accept {value!r}")

    def connect(self, signature, receiver, /):
        if signature not in verified.members(verified.SIGNALS, self._object):
            raise AttributeError(f"{type(self._object).__name__} has no verified signal {signature}")
        name, _, types = signature.partition("(")
        count = min(len(types.split(",")) if types != ")" else 0, _argument_count(receiver))

        def deliver(*arguments):
            try:
                receiver(*map(wrap, arguments[:count]))
            except Exception:  # PythonQt prints it and goes on, so nobody upstream can catch it.
                sys.excepthook(*sys.exc_info())

        getattr(self._object, name).connect(deliver)
        return True


def raw(wrapper):
    """The PySide object, for tests to act on as a user would."""
    return wrapper._object


def wrap(value):
    if isinstance(value, list):
        return tuple(map(wrap, value))
    return Wrapper(value) if isinstance(value, shiboken6.Shiboken.Object) else value


def positional(function):
    return lambda *arguments: wrap(function(*map(_argument, arguments)))


def _argument(value):
    if isinstance(value, Wrapper):
        return raw(value)
    if type(value) in (list, tuple):
        return [_argument(item) for item in value]
    if type(value) in _PLAIN or isinstance(value, enum.Enum | vtkObjectBase):
        return value
    raise ValueError(f"Qt takes no {type(value).__name__}: convert it to a plain type")


def _property(target, name):
    index = target.metaObject().indexOfProperty(name)
    assert index >= 0, f"{name} is no Qt property"
    return target.metaObject().property(index)


def _argument_count(receiver):
    """Surplus arguments are dropped for functions and methods only; they do overwrite defaulted parameters."""
    function = receiver.__func__ if isinstance(receiver, MethodType) else receiver
    if not isinstance(function, FunctionType) or function.__code__.co_flags & inspect.CO_VARARGS:
        return sys.maxsize
    return function.__code__.co_argcount - isinstance(receiver, MethodType)
