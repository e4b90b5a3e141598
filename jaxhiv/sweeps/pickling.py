"""Pickling a job for workers, with any model class that only the user's script defines."""

import dataclasses
import io
import types
from typing import Any

import cloudpickle
import equinox as eqx


def dumps(job: object) -> bytes:
    """What `pickle.loads` turns into a copy of `job` in another process."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(job)
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    """Cloudpickle copies a class by making an empty one and then filling it in.

    Equinox reads the fields when a class is made, so here the empty class has those already.
    """

    def reducer_override(self, item: Any) -> Any:
        recipe = super().reducer_override(item)
        is_module_class = isinstance(item, type) and eqx.Module in item.__mro__
        if recipe is NotImplemented or not is_module_class:
            return recipe
        static = {
            field.name: field.metadata.get("static", False) for field in dataclasses.fields(item)
        }
        # A recipe is a constructor, its arguments, and then what fills the object in.
        return (_class_with_fields, (item.__name__, item.__bases__, static), *recipe[2:])


def _class_with_fields(name: str, bases: tuple[type, ...], static: dict[str, bool]) -> type:
    body: dict[str, Any] = {
        field: eqx.field(static=is_static, kw_only=True) for field, is_static in static.items()
    }
    body["__annotations__"] = dict.fromkeys(static, Any)
    return types.new_class(name, bases, exec_body=lambda namespace: namespace.update(body))
