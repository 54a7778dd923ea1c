"""A response in some groups, and the test of their differences. The robust one is Welch's."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pysvydesign.calls.measuring import context_of
from pysvydesign.core.arrays import Floats
from pysvydesign.core.errors import SurveyError, listing
from pysvydesign.design.selection import Selection, read_model_columns, require_standardised, select
from pysvydesign.design.state import State
from pysvydesign.estimates.derived import derive, gradient_matrix
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.hypothesis import Hypothesis, TGrounds, WaldGrounds, require_df, wald_chi_square
from pysvydesign.estimates.inference import with_limits
from pysvydesign.estimates.layout import Context, Layout
from pysvydesign.estimates.record import DomainReach, Record, explaining_gaps
from pysvydesign.formula.columns import Factor, Number, as_factor, as_number
from pysvydesign.formula.labels import file_codes, label_text
from pysvydesign.formula.terms import FormulaLike
from pysvydesign.variance.contract import KnownCovariance, Measured, Rows, Scope, Statistic
from pysvydesign.variance.influence import RowInfluence


def is_constant(values: Floats) -> bool:
    """But for rounding, which a test would take for differences."""
    return bool(np.ptp(values) <= 1e-14 * np.abs(values).max())


def against_first(later: int) -> Floats:
    """The contrasts of each of so many later groups with the first."""
    return np.hstack([-np.ones((later, 1)), np.eye(later)])


def group_means(context: Context, scope: Scope, means: Statistic, measured: Measured, covariance: Floats) -> Record:
    se = np.sqrt(measured.variance)
    layout = Layout.of_names(["mean"], scope.count)
    influence = RowInfluence.of(scope, means)
    record = Record("Mean", context, layout, measured.estimate, se, KnownCovariance(covariance), influence=influence)
    return explaining_gaps(with_limits(record, scope, means, measured=measured))


def as_one_domain(means: Record, whole: Context) -> Record:
    """As in R, every difference has the rows and the degrees of freedom of `whole`, which holds all the groups."""
    domain = np.zeros(len(means.estimate), dtype=np.intp)
    context = replace(whole, cautions=means.context.cautions)
    reach = DomainReach(context, domain, whole.df[domain], means.error)
    return replace(means, context=context, row_df=means.df, row_n=means.n, row_reach=reach)


def differences_test(
    title: str, means: Record, contrasts: Floats, layout: Layout, null: float, sizes: Floats
) -> Hypothesis:
    """`sizes` are the sums of the groups' weights."""
    rows = [np.flatnonzero(contrast) for contrast in contrasts]
    gradients = gradient_matrix(rows, [contrast[contrast != 0] for contrast in contrasts], len(means.estimate))
    record = derive(means, "Difference", layout, {}, contrasts @ means.estimate, gradients)
    effect = Estimates(record)
    covariance = record.vcov()
    covariance = covariance + record.excess_covariance(covariance)
    if len(contrasts) == 1:
        wald_chi_square(record.estimate - null, covariance, "this test")  # refuses a difference without an error
        single = TGrounds(effect, null)
        return Hypothesis(title, record.context, *single.outcome(), effect, grounds=single)
    working = contrasts / sizes @ contrasts.T if record.context.robust else None
    grounds = WaldGrounds(layout.variables, record.estimate - null, covariance, float(record.df.min()), working=working)
    return Hypothesis(title, record.context, *grounds.outcome("this test"), effect, grounds=grounds)


@dataclass(frozen=True)
class Groups:
    """A response in some groups. `selection` has them together, and `scope` apart."""

    state: State
    selection: Selection
    scope: Scope
    labels: list[str]
    domains: dict[str, pd.Index]

    @classmethod
    def read(
        cls, formula: FormulaLike, state: State, na_rm: bool | None, least: int, most: float, by_rank: bool = False
    ) -> "Groups":
        response, parsed = read_model_columns(state, formula)
        if by_rank and isinstance(response, Factor) and response.ordered and file_codes(response.labels) is None:
            response = Number(
                response.name, response.by_row(np.arange(len(response.labels)), np.nan), False, response.undefined
            )
        if len(parsed.terms) > 1 or (least > 1 and not parsed.terms):
            raise SurveyError('The formula needs one grouping variable, as in "y ~ group".')
        factors = [state.evaluator.factor(term) for term in parsed.terms]
        selection = select(state, [as_number(response, "for this test"), *factors], None, na_rm)
        values = selection.values(0)
        if len(values) and is_constant(values):
            raise SurveyError(f"{response.name!r} is {values[0]:g} in every row, so there is nothing to test.")
        if not factors:
            return cls(state, selection, selection.scope, [], {})
        groups = as_factor(selection.columns[1]).trimmed()
        labels = [f"{groups.name}={label_text(label)}" for label in groups.labels]
        if not 2 <= len(labels) <= most:
            raise SurveyError(
                f"This test compares {'two' if most == 2 else 'two or more'} groups, but the rows with a value have "
                f"{len(labels)}: {listing(labels)}. Choose groups with design.subset(), or use svyglm."
            )
        rows = Rows(selection.scope.rows.index, groups.codes, len(labels))
        require_standardised(state, rows, [groups.name])
        return cls(state, selection, state.design.recalling(rows), labels, {groups.name: groups.labels})

    def context(self, facts: dict[str, str], df: float) -> Context:
        return replace(context_of(self.state, self.selection, facts), df=np.array([df]), doubts=self.scope.notes)

    def context_by_group(self, facts: dict[str, str]) -> Context:
        return context_of(self.state, replace(self.selection, scope=self.scope, domains=self.domains), facts)

    def differences(self, title: str, means: Statistic, facts: dict[str, str], null: float = 0.0) -> Hypothesis:
        """Each later group's mean less the first's; or, without groups, the mean itself."""
        count = max(len(self.labels) - 1, 1)
        name = self.selection.columns[0].name
        require_df(float(self.selection.scope.df[0]), count + 1, "this test")
        if self.labels and (thin := np.flatnonzero(self.scope.df <= 0)).size:
            require_df(0, 1, f"{self.labels[thin[0]]}, whose own variance cannot be estimated")
        df = float(self.selection.scope.df[0]) - count
        measured = self.scope.measure(means)
        contrasts = against_first(count) if self.labels else np.eye(1)
        layout = Layout.of_names([f"{name}: {label} less {self.labels[0]}" for label in self.labels[1:]] or [name])
        by_group = group_means(self.context_by_group(facts), self.scope, means, measured, measured.covariance())
        if not self.state.robust:
            by_group = as_one_domain(by_group, self.context(facts, df))
        return differences_test(title, by_group, contrasts, layout, null, self.scope.weight_sums)
