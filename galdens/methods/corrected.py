"""Templates, for the methods that cannot marginalise them."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

from galdens.errors import check_number
from galdens.result import Reconstruction
from galdens.survey import Survey, check_survey
from galdens.systematics.null_tests import warn_of_trends
from galdens.systematics.regression import fit_selection, named_coefficients, selection_map, warn_if_collinear

Method = TypeVar("Method", bound=Callable[..., Reconstruction])


def corrected(method: Method) -> Method:
    """Make a method test its survey for trends, and take the templates' fitted selection as completeness."""

    @wraps(method)
    def run(survey: Survey, **options: Any) -> Reconstruction:
        check_survey(survey)
        warn_of_trends(fit := fit_selection(survey), stacklevel=3)
        if not survey.templates:
            del fit
            return method(survey, **options)
        warn_if_collinear(fit)
        selection = selection_map(survey, fit.terms, fit.coefficients)
        scale = float((weight := survey.completeness * selection).max())  # a completeness is at most 1
        if (given := options.get("mean_count")) is not None:
            options["mean_count"] = scale * check_number("mean_count", given, 0, strict=True)
        result = method(replace(survey, completeness=weight / scale, templates={}), **options)
        return replace(
            result,
            mean_count=result.mean_count / scale,
            selection=selection,
            coefficients=named_coefficients(fit.terms, fit.coefficients[None]),
            parameters=result.parameters | ({} if given is None else {"mean_count": float(given)}),
        )

    return cast(Method, run)
