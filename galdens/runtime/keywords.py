"""A long list of keywords, stated once: as the fields of a dataclass, which several functions take."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

Keywords = ParamSpec("Keywords")
Data = TypeVar("Data")
Record = TypeVar("Record")
Result = TypeVar("Result")


def keywords_of(
    record: Callable[Keywords, Record], *, without: Collection[str] = ()
) -> Callable[[Callable[[Data, Record], Result]], Callable[Concatenate[Data, Keywords], Result]]:
    """Turn `function(data, record)` into `function(data, *, field=default, ...)`, with the record's fields.

    `help`, the API reference and the commands see that signature. Fields in `without` keep their defaults.
    """
    fields = [each for each in inspect.signature(record).parameters.values() if each.name not in without]

    def decorate(function: Callable[[Data, Record], Result]) -> Callable[..., Result]:
        private = inspect.signature(function)
        data, _ = private.parameters.values()
        public = private.replace(parameters=[data, *fields])

        @wraps(function)
        def with_keywords(*arguments: Any, **keywords: Any) -> Result:
            try:
                given = public.bind(*arguments, **keywords).arguments
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            return function(given.pop(data.name), record(**given))  # type: ignore[call-arg]

        with_keywords.__signature__ = public  # type: ignore[attr-defined]
        with_keywords.__annotations__ = {name: each.annotation for name, each in public.parameters.items()}
        with_keywords.__annotations__["return"] = public.return_annotation
        return with_keywords

    return decorate
