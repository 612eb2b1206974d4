"""Templates, for the methods that cannot marginalise them."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

from galdens.errors import check_number
from galdens.result import Reconstruction
from galdens.survey import Survey, check_survey
from galdens.systematics.anomalies import warn_of_hot_pixels
from galdens.systematics.null_tests import warn_of_trends
from galdens.systematics.regression import fit_selection, named_coefficients, selection_map, warn_if_collinear

Method = TypeVar("Method", bound=Callable[..., Reconstruction])


def corrected(method: Method) -> Method:
    """Make a method test its counts, and take the templates' fitted selection as completeness."""

    @wraps(method)
    def run(survey: Survey, **options: Any) -> Reconstruction:
        check_survey(survey)
        warn_of_hot_pixels(survey)
        fit = fit_selection(survey)
        warn_of_trends(fit)
        if not survey.templates:
            del fit  # its maps would otherwise stay in memory for the whole run
            return method(survey, **options)

        warn_if_collinear(fit)
        selection = selection_map(survey, fit.terms, fit.coefficients)
        completeness = survey.completeness * selection
        scale = float(completeness.max())  # a completeness is at most 1, so m̄ takes this factor
        as_given = {}
        if options.get("mean_count") is not None:
            as_given["mean_count"] = check_number("mean_count", options["mean_count"], 0, strict=True)
            options["mean_count"] = scale * as_given["mean_count"]

        result = method(replace(survey, completeness=completeness / scale, templates={}), **options)
        return replace(
            result,
            mean_count=result.mean_count / scale,
            selection=selection,
            coefficients=named_coefficients(fit.terms, fit.coefficients[None]),
            parameters=result.parameters | as_given,
        )

    return cast(Method, run)
