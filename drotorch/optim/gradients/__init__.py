"""Sources of gradients. Each turns what the user gave `step` into an iterate."""

from drotorch.optim.gradients.direct import ClosureGradients, Gradients
from drotorch.optim.gradients.page import PageGradients, SampledPageGradients

GRADIENTS: dict[str, type[Gradients]] = {
    "grad": Gradients,
    "closure": ClosureGradients,
    "page": PageGradients,
    "sampled page": SampledPageGradients,
}
