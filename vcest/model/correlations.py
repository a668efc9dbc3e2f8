"""Correlation parameters: those of V that are no (co)variances, such as a field's correlations."""

from dataclasses import dataclass

from vcest.model.design import RandomEffect
from vcest.model.residuals.base import ResidualModel
from vcest.params.schema.parameters import Parameters
from vcest.relationships.autoregressive import Axis
from vcest.runtime.errors import InputError


@dataclass(frozen=True)
class CorrelationParameter:
    """A correlation of a random effect's relationship, or else a log-linear coefficient of the residual."""

    group: str
    name: str
    effect: int | None  # among the random ones
    place: int  # among the parameters of its relationship or of the residual
    value: float
    unit: float  # a change that makes a large difference
    is_given: bool
    is_estimated: bool
    where: str  # the key for its value
    axis: Axis | None = None  # of a correlation

    def for_user(self, value: float) -> float:
        """A correlation is reported across one unit of its axis."""
        return self.axis.rho(value) if self.axis else value

    def require_given(self) -> None:
        """For a job that cannot do without the user's value."""
        if not self.is_given:
            raise InputError(
                f"{self.where}: {self.name} of {self.group} is not given. Add this key, or pass --variances with the "
                "variances.txt that reml wrote, and its parameters.txt beside it."
            )


def correlation_parameters(
    parameters: Parameters, random: list[RandomEffect], residual: ResidualModel
) -> list[CorrelationParameter]:
    """Those of the random effects, and then the residual's. A group's key ``estimate`` holds them with its matrix."""
    correlations = []
    for number, effect in enumerate(random):
        k = effect.autoregressive
        if k is None:
            continue
        for place, (value, axis) in enumerate(zip(k.correlations, k.axes)):
            name = f"rho[{axis.name}]"
            states = k.are_given, parameters.random[effect.name].estimate
            where = parameters.where(f"random.{effect.name}.relationship.rho")
            correlations.append(
                CorrelationParameter(effect.name, name, number, place, float(value), 1.0, *states, where, axis)
            )
    log_linear = residual.log_linear
    if log_linear:
        states = log_linear.is_given, parameters.residual.estimate
        where = parameters.where("residual.log_variance")
        for place, (name, value, x) in enumerate(zip(log_linear.names, log_linear.coefficients, log_linear.x.T)):
            correlations.append(
                CorrelationParameter("residual", name, None, place, float(value), 1 / float(x.std()), *states, where)
            )
    return correlations
