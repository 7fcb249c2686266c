"""Whether a robust model still uses its features, and a smaller radius if the default leaves it useless."""

from dataclasses import dataclass

from drotorch.tabular.models.base import Model, Rows
from drotorch.tabular.models.building import build_model

# A default radius must keep this share of the tuned model's gain over a constant.
LEAST_KEPT = 0.5
# Its replacement keeps more, as with half the gain a rare class is still never predicted.
WELL_KEPT = 0.8
# A smaller gain, as a share of the constant's loss, is no gain.
NEGLIGIBLE = 0.005
DIVISORS = (10 / 3, 10, 100 / 3, 100, 1000 / 3, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8)


@dataclass(frozen=True)
class Yardstick:
    """Mean losses on the training `rows`. `tuned` is None where no model is seen to beat a constant."""

    rows: Rows
    constant: float
    tuned: float | None

    def gain(self, model: Model) -> float:
        return self.constant - model.mean_loss(self.rows.X, self.rows.y)

    def kept(self, model: Model) -> float:
        return 1.0 if self.tuned is None else self.gain(model) / (self.constant - self.tuned)


def yardstick(rows: Rows, robust: Model, tuned: Model | None, held_out_loss: float) -> Yardstick:
    """The tuned model's gain counts only if it holds up on held-out rows, and so is no overfit."""
    constant = robust.constant_loss(rows.y)
    loss = constant if tuned is None else tuned.mean_loss(rows.X, rows.y)
    return Yardstick(rows, constant, loss if max(loss, held_out_loss) < (1 - NEGLIGIBLE) * constant else None)


def useful_radius(model: Model, measure: Yardstick) -> float:
    """The greatest of ever smaller radii that keeps enough. A network tries only a few, as each is a run."""
    for divisor in DIVISORS if model.exact else DIVISORS[:4]:
        radius = float(f"{model.spec.radius / divisor:.2g}")
        trial = build_model(model.spec.changed({"radius": radius}))
        trial.train(measure.rows)
        if measure.kept(trial) >= WELL_KEPT:
            break
    return radius


def constant_note(model: Model, measure: Yardstick, searched: bool) -> list[str]:
    spec = model.spec
    if not (spec.radius or spec.risk) or not model.is_constant(measure.rows.X):
        return []
    causes = [f"--radius {spec.radius:g}"] * bool(spec.radius) + [
        f"--reweight {spec.options.get('reweight')}"
    ] * bool(spec.risk)
    advice = (
        "Try a larger tail, or a smaller set." if spec.risk else "Try a smaller radius, or --radius auto."
    )
    advice = "No other setting did better on the held-out rows." if searched else advice
    return [f"At {' and '.join(causes)} the model is constant: it ignores every feature. {advice}"]
