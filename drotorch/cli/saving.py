"""Writing a trained model, and a linear one's coefficients in the file's own units."""

from drotorch.cli.csv_output import write_csv
from drotorch.cli.run_folder import RunFolder
from drotorch.tabular.models import archive
from drotorch.tabular.models.base import Model
from drotorch.tabular.preparation import Preparation


def save(folder: RunFolder, model: Model, preparation: Preparation) -> None:
    archive.save(folder.model, model, preparation)
    folder.report.unlink(missing_ok=True)
    if not model.exact:
        folder.coefficients.unlink(missing_ok=True)
        return
    models, target = model.arrays()["coefficients"], preparation.target
    slopes = models[:, :-1] / preparation.scale
    rows = [
        [name, *values] for name, values in zip(preparation.feature_names, slopes.T.tolist(), strict=True)
    ]
    if target is None:
        write_csv(folder.coefficients, ["asset", "weight"], rows)
        return
    intercepts = models[:, -1] - slopes @ preparation.center
    names = (
        ["coefficient"]
        if target.classes is None
        else [f"for {label}" for label in target.classes[-len(models) :]]
    )
    write_csv(folder.coefficients, ["feature", *names], [*rows, ["(intercept)", *intercepts.tolist()]])
